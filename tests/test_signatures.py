"""Each optimizer's signature and docstring spell out its options, and agree with what it does."""

import inspect
import re
from typing import Any, get_type_hints

import pytest
import torch

import torchsecond as ts
from tests.capabilities import DEFAULTS, STOCHASTIC
from tests.conftest import ROOT

METHODS = {method.make.func: method for method in DEFAULTS + STOCHASTIC}
each_optimizer = pytest.mark.parametrize("kind", METHODS, ids=lambda kind: kind.__name__)

SHARED_DEFAULTS = {
    "initial_step": None,
    "c1": None,
    "c2": None,
    "shrink": None,
    "max_iter": 1,
    "max_eval": None,
    "tolerance_grad": None,
    "tolerance_change": None,
    "weight_decay": 0.0,
    "l1": 0.0,
    "lower": None,
    "upper": None,
    "process_group": None,
}


def parameters():
    return [torch.zeros(2, requires_grad=True)]


def named_options(kind):
    """The constructor's named arguments, apart from `params`."""
    arguments = inspect.signature(kind).parameters
    return {
        name: argument
        for name, argument in arguments.items()
        if name != "params" and argument.kind is not argument.VAR_KEYWORD
    }


def refused_options(kind):
    """Those that the groups hold, but that this method refuses to have set."""
    refused = set()
    if not METHODS[kind].l1:
        refused.add("l1")
    if not METHODS[kind].bounds:
        refused |= {"lower", "upper"}
    if kind is ts.BarzilaiBorwein:
        refused.add("initial_step")
    return refused


@each_optimizer
def test_the_signature_names_exactly_the_options_that_work(kind):
    expected = kind(parameters()).defaults.keys() - refused_options(kind)
    expected.add("process_group")  # It is not kept in the groups, and neither is this function.
    if kind is ts.NonlinearCG:
        expected.add("preconditioner")
    assert named_options(kind).keys() == expected


@each_optimizer
def test_each_option_has_a_type_and_its_true_default(kind):
    types = get_type_hints(kind.__init__)
    held = kind(parameters()).defaults
    for name, argument in named_options(kind).items():
        assert types[name] is not Any, name
        assert argument.default is not argument.empty, name
        if (kind, name) != (ts.GradientDescent, "line_search_fn"):  # "auto" is resolved at once.
            assert held.get(name) == argument.default, name
        if name in SHARED_DEFAULTS and (kind, name) != (ts.LBFGS, "max_iter"):
            assert argument.default == SHARED_DEFAULTS[name], name


@each_optimizer
def test_each_argument_reaches_the_option_of_its_own_name(kind):
    """Only that option's check can quote the bad value beside that option's name."""
    for name in named_options(kind):
        if name in ("weight_decay", "l1", "lower", "upper"):
            assert kind(parameters(), **{name: 0.375}).param_groups[0][name] == 0.375
        else:
            bad_value = -0.375 if name == "lipschitz" else "nonsense"
            with pytest.raises(ValueError, match=rf"^{name} must be .*(nonsense|-0\.375)"):
                kind(parameters(), **{name: bad_value})


@each_optimizer
def test_the_docstring_lists_each_option_and_cites_real_sections(kind):
    entries = inspect.getdoc(kind).split("Args:")[1].split("Example:")[0]
    heads = re.findall(r"^    (\w[\w,\s]*):", entries, re.MULTILINE)
    listed = re.findall(r"\w+", " ".join(heads))
    assert sorted(listed) == sorted(["params", *named_options(kind)])

    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    sections = re.findall(r'see\s+"([^"]+)"\s+in\s+docs/reference\.md', entries)
    assert sections
    for section in sections:
        assert f"## {section}\n" in reference


@each_optimizer
def test_an_unknown_option_is_refused_with_the_list_of_options(kind):
    with pytest.raises(ValueError, match=f"{kind.__name__} has no option betas") as refusal:
        kind(parameters(), betas=(0.9, 0.99))
    assert all(name in str(refusal.value) for name in kind(parameters()).defaults)


@each_optimizer
def test_an_option_that_a_method_lacks_is_refused_with_advice_unless_it_is_neutral(kind):
    for name in refused_options(kind):
        kind(parameters(), **{name: SHARED_DEFAULTS[name]})
        value = "last" if name == "initial_step" else 1.0
        with pytest.raises(ValueError, match=rf"cannot honour {name}\. Use|Remove {name}"):
            kind(parameters(), **{name: value})


@pytest.mark.parametrize("name", ["LBFGS", "SGD", "Adagrad"])
def test_torchs_arguments_keep_their_names_and_positions(name):
    ours = named_options(getattr(ts, name))
    theirs = named_options(getattr(torch.optim, name))
    assert theirs.keys() <= ours.keys()

    def positional(options):
        return [key for key, option in options.items() if option.kind is not option.KEYWORD_ONLY]

    assert positional(ours) == positional(theirs)
