"""Vowpal Wabbit's SquareCB on a table of rewards: squarecb.py IN.npz OUT.npy 'OPTIONS'

It first learns from the logged rows, and then chooses for each customer and learns at once.
"""

import sys

import numpy as np
from vowpalwabbit import Workspace

given = np.load(sys.argv[1])
logged, rewards = given["logged"].tolist(), given["rewards"].tolist()
count, rng = len(rewards[0]), np.random.default_rng(0)
learner = Workspace(f"--cb_explore_adf --squarecb -q UA --quiet {sys.argv[3]}")
actions = [f"|A a{place} step:{2 * place / (count - 1) - 1}" for place in range(count)]
chosen = []
for row, customer in enumerate(given["customers"].tolist()):
    lines = ["shared |U " + " ".join(f"x{n}:{x:.3f}" for n, x in enumerate(customer)), *actions]
    if row < len(logged):
        place, chance = logged[row], 1 / count
    else:
        chances = learner.predict(lines)
        place = min(int(np.searchsorted(np.cumsum(chances), rng.random())), count - 1)
        chance = chances[place]
        chosen.append(place)
    lines[place + 1] = f"0:{-rewards[row][place]}:{chance} {actions[place]}"
    learner.learn(lines)
np.save(sys.argv[2], chosen)
