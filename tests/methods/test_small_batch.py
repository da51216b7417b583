"""J's products and kernel on few rows, against a Jacobian from one backward pass for each row."""

import pytest
import torch
from torch import nn

from tests.methods.test_mini_batches import jacobian
from tests.problems import gauss_newton_matrix
from torchsecond.jacobian import small_batch
from torchsecond.jacobian.kernel import upper_kernel, upper_kernel_by_neuron
from torchsecond.jacobian.neurons import neuron_scale

pytestmark = pytest.mark.usefixtures("float64")


class InputsFirst(nn.Module):
    """Its matrix and its bias have different left factors."""

    def __init__(self):
        super().__init__()
        self.bias = nn.Parameter(torch.randn(7))
        self.matrix = nn.Parameter(torch.randn(3, 7))

    def forward(self, x):
        return x @ self.matrix + self.bias


FIRST_LAYERS = {
    "linear": lambda: nn.Linear(3, 7),
    "no bias": lambda: nn.Linear(3, 7, bias=False),
    "inputs first": InputsFirst,
    "one neuron": lambda: nn.Sequential(nn.Linear(3, 1), nn.Tanh(), nn.Linear(1, 7)),
}


@pytest.mark.parametrize("rows", [20, small_batch.MAX_ROWS + 1])
@pytest.mark.parametrize("name", FIRST_LAYERS)
def test_products_and_kernels_are_those_of_the_dense_jacobian(name, rows):
    net = nn.Sequential(FIRST_LAYERS[name](), nn.Tanh(), nn.Linear(7, 1))
    params = list(net.parameters())
    x = torch.randn(rows, 3)
    J = jacobian(lambda: net(x), params)
    stored = gauss_newton_matrix(params, lambda: net(x).square().sum() / 2).model.jacobian
    assert (stored.small_batch_layers is not None) == (rows == 20)

    v = torch.randn(J.shape[1])
    u = torch.randn(rows)
    weights = 1 / neuron_scale(stored, J.square().sum(0))
    torch.testing.assert_close(stored.times(v), J @ v)
    torch.testing.assert_close(stored.transposed(u), u @ J)
    torch.testing.assert_close(upper_kernel(stored, None).triu(), (J @ J.T).triu())
    weighted = upper_kernel_by_neuron(stored, weights)
    torch.testing.assert_close(weighted.triu(), (J * weights @ J.T).triu())
