"""Logistic regression with its rows shared among processes.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import torch
import torch.distributed as dist
from sklearn.datasets import load_breast_cancer

import torchsecond as ts

dist.init_process_group("gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()
X, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
X = (X - X.mean(0)) / X.std(0, correction=0)
X, y = X[rank::ranks], y[rank::ranks]

w = torch.zeros_like(X[0], requires_grad=True)
optimizer = ts.Newton([w], weight_decay=1.0, process_group=dist.group.WORLD)
# The objective is the mean over the ranks, so this factor makes it the sum over all rows.
result = optimizer.minimize(lambda: ranks * ts.losses.logistic(X @ w, y, reduction="sum"))
print(f"rank {rank} with {len(y)} rows: {result.status.value}, loss {result.loss:.9f}\n", end="")
dist.destroy_process_group()
