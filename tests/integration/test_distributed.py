"""Two gloo processes on loopback, against the answer of one."""

import os
import subprocess
import sys

import pytest
import torch

import torchsecond as ts
from tests.capabilities import EVERY
from tests.conftest import LOOPBACK, ROOT
from tests.integration.two_ranks import (
    BATCH_LOSSES,
    BATCH_SHARDS,
    SHARDS,
    WIDE_SHARDS,
    SummedNet,
    mini_batch_fit,
    styles_for,
    table_fit,
    two_steps,
    wide_fit,
)
from tests.problems import LeastSquares, SmallNet

pytestmark = pytest.mark.xdist_group("distributed")


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    environment = os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK}
    command = [sys.executable, "-m", "tests.integration.two_ranks"]
    processes = [
        subprocess.Popen([*command, rank, folder], cwd=ROOT, env=environment) for rank in "01"
    ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    first, second = (torch.load(folder / f"{rank}.pt") for rank in "01")
    return {name: (first[name], second[name]) for name in first}


@pytest.mark.parametrize("method", EVERY, ids=str)
def test_ranks_agree_with_each_other_and_with_one_process(ranks, method):
    expected = two_steps(method, SmallNet())
    for style in styles_for(method):
        first, second = ranks[f"{method} {style}"]
        assert torch.equal(first, second), style
        torch.testing.assert_close(
            first, expected, msg=lambda text, style=style: f"{style}: {text}"
        )
    (first, converged, calls), (second, *outcome) = ranks[f"{method} converged"]
    assert torch.equal(first, second) and converged and outcome == [converged, calls]
    LeastSquares().assert_solved(first)


def test_a_nan_on_one_rank_is_a_rejected_trial_on_both(ranks):
    (end, trials), second = ranks["nan"]
    assert (end, trials) == second and min(trials) < 0 and end == pytest.approx(1)


def test_an_exception_or_a_callback_on_one_rank_stops_both(ranks):
    assert "by zero" in ranks["exception"][0] and "traceback of rank 0" in ranks["exception"][1]
    assert ranks["callback"] == (1, 1)


@pytest.mark.parametrize("method", EVERY, ids=str)
def test_uneven_and_empty_shards(ranks, method):
    for name, (kind, *_) in SHARDS.items():
        expected = two_steps(method, kind(slice(None), factor=0.5))
        first, second = ranks[f"{method} {name}"]
        assert torch.equal(first, second), name
        torch.testing.assert_close(first, expected)


def test_ranks_share_one_low_rank_basis(ranks):
    _, loss_alone, _ = wide_fit(slice(None))
    for name in WIDE_SHARDS:
        (first, loss, searches), (second, *_) = ranks[f"low rank {name}"]
        assert torch.equal(first, second) and searches >= 15 and loss < 10 * loss_alone < 1e-4


@pytest.mark.parametrize("name", BATCH_SHARDS)
@pytest.mark.parametrize("kind", BATCH_LOSSES)
def test_ranks_take_the_mini_batch_steps_of_one_process(ranks, name, kind):
    first, second = ranks[f"mini-batches {name} {kind}"]
    assert torch.equal(first, second)
    torch.testing.assert_close(first, mini_batch_fit(slice(None), kind))


@pytest.mark.parametrize("name", BATCH_SHARDS)
def test_ranks_share_the_limit_on_overshoot_of_one_process(ranks, name):
    (first, first_floor), (second, second_floor) = ranks[f"table {name}"]
    alone, floor_alone = table_fit(slice(None))
    assert torch.equal(first, second) and first_floor == second_floor > 0
    assert first_floor == pytest.approx(floor_alone)
    torch.testing.assert_close(first, alone)


def test_an_empty_shard_adds_nothing_to_the_covariance(ranks):
    net = SummedNet(slice(None))
    for covariance in ranks["covariance"]:
        torch.testing.assert_close(
            covariance, ts.LevenbergMarquardt(net.params[-2:]).covariance(net)
        )


def test_ranks_that_work_in_different_precisions_take_the_same_steps(ranks):
    first, second = ranks["autocast"]
    assert first == second and first[1] > 4


def test_ranks_that_go_different_ways_are_told_so(ranks):
    assert all("out of step" in message for name in ("budgets", "sizes") for message in ranks[name])


def test_a_refusal_or_an_exception_anywhere_reaches_both(ranks):
    assert "nother rank" in ranks["refusal"][0] and "`abs`" in ranks["refusal"][1]
    for name in ("SGD exception", "callback exception", "preconditioner exception"):
        assert "by zero" in ranks[name][0] and "nother rank" in ranks[name][1]
    for name in ("LBFGS option", "SGD option"):
        assert "lr must be" in ranks[name][0] and "nother rank" in ranks[name][1]
    assert "rank 1" in ranks["detached"][0] and "not connected" in ranks["detached"][1]


def test_a_scaler_skips_on_both_and_a_loaded_optimizer_still_broadcasts(ranks):
    assert ranks["scaler"] == ([0.5, 0.5], [0.5, 0.5])


def test_loading_or_adding_parameters_in_mid_run_takes_the_first_ranks(ranks):
    first, second = ranks["broadcasts"]
    assert first == second and first[1] == 3


def test_sharded_parameters_are_refused_by_name(ranks):
    assert all("DTensor" in message for message in ranks["sharded"])
