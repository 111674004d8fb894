"""Noisy counts of a population that dies out at the rate 0.8, for fits."""

import numpy as np
import pandas as pd

TIMES = np.sort(np.random.default_rng(0).uniform(2, 7, 30))
NOISE = np.random.default_rng(1).standard_normal(30)
COUNTS = pd.DataFrame({"time": TIMES, "x": 900 * np.exp(-0.8 * TIMES + 0.1 * NOISE)})
