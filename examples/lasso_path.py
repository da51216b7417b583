"""The lasso path of scikit-learn's diabetes data."""

from pathlib import Path

from sklearn.datasets import load_diabetes

import torchsecond as ts

path = ts.glm_path(*load_diabetes(return_X_y=True, as_frame=True))
print("Coefficients that are not zero:", *path.coef.count_nonzero(1)[::9].tolist())
Path("output").mkdir(exist_ok=True)
path.plot(path="output/lasso_path.png")
