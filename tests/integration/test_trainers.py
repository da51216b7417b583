"""Lightning, Accelerate and skorch reach the answer of a plain loop."""

import lightning
import pytest
import skorch
import torch
from accelerate import Accelerator
from torch.utils.data import DataLoader, TensorDataset

from tests.capabilities import DEFAULTS, STOCHASTIC
from tests.problems import SmallNet, closure_for, flat

pytestmark = [
    pytest.mark.parametrize("method", DEFAULTS + STOCHASTIC, ids=str),
    pytest.mark.filterwarnings("ignore:::lightning"),
]
mse = torch.nn.functional.mse_loss


def batches(net):
    return DataLoader(TensorDataset(net.x, net.y), batch_size=10)


def train(model, optimizer, loader, make_closure=closure_for):
    for _ in range(2):
        for x, y in loader:
            optimizer.step(make_closure(optimizer, lambda x=x, y=y: mse(model(x), y)))
    return flat(model.parameters())


def plain_answer(method):
    net = SmallNet()
    return train(net.model, method(net.params), batches(net))


class Module(lightning.LightningModule):
    def __init__(self, method):
        super().__init__()
        self.model, self.method = SmallNet().model, method

    def training_step(self, batch):
        return mse(self.model(batch[0]), batch[1])

    def configure_optimizers(self):
        return self.method(self.parameters())


class Manual(Module):
    automatic_optimization = False

    def training_step(self, batch):
        optimizer = self.optimizers()

        def closure():
            optimizer.zero_grad()
            self.manual_backward(loss := mse(self.model(batch[0]), batch[1]))
            return loss

        if self.method.searches:
            optimizer.step(closure=closure)
        else:
            closure()
            optimizer.step()


def test_lightning_with_manual_optimisation(method):
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    module = Manual(method)
    lightning.Trainer(max_epochs=2, accelerator="cpu", **quiet).fit(module, batches(SmallNet()))
    torch.testing.assert_close(flat(module.parameters()), plain_answer(method))


def test_lightning_with_a_checkpoint_halfway(method, tmp_path):
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    for epochs, path in ((1, None), (2, tmp_path / "saved.ckpt")):
        module, trainer = (
            Module(method),
            lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet),
        )
        trainer.fit(module, batches(SmallNet()), ckpt_path=path)
        trainer.save_checkpoint(tmp_path / "saved.ckpt")
    assert torch.equal(flat(module.parameters()), plain_answer(method))


def test_accelerate(method):
    net, accelerator = SmallNet(), Accelerator(cpu=True)

    def make_closure(optimizer, loss):
        def closure():
            optimizer.zero_grad()
            accelerator.backward(value := loss())
            return value

        return closure

    prepared = accelerator.prepare(net.model, method(net.params), batches(net))
    assert torch.equal(train(*prepared, make_closure), plain_answer(method))


def test_skorch(method):
    net = SmallNet()
    options = {"lr": method.make.keywords.get("lr", 1.0), "max_epochs": 2, "batch_size": 10}
    skorch.NeuralNetRegressor(
        net.model, optimizer=method, train_split=None, verbose=0, **options
    ).fit(net.x, net.y)
    assert torch.equal(flat(net.params), plain_answer(method))
