"""Other libraries' curves for one log: python learners.py LOG.npz CURVES.npz all|tuned

It runs in the peers' own environment. Offer 0 is the control. A learner of effects gives no level,
so its effects are laid around a model of conversion that is fitted to every row.
"""

import sys

import numpy as np
from causalml.inference.meta import BaseXRegressor
from econml.dml import CausalForestDML
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier, XGBRegressor

SHALLOW = {"n_estimators": 120, "max_depth": 3, "learning_rate": 0.04, "max_bin": 64}

log = np.load(sys.argv[1])
x, offers, bought, new = log["features"], log["offers"], log["bought"], log["customers"]
shares = np.bincount(offers) / len(offers)
others = range(1, len(shares))
level = XGBClassifier(**SHALLOW).fit(x, bought).predict_proba(new)[:, 1:]


def t_learner(model):
    fits = (clone(model).fit(x[offers == n], bought[offers == n]) for n in range(len(shares)))
    return np.column_stack([each.predict_proba(new)[:, 1] for each in fits])


def around_level(effects):
    effects = np.column_stack([np.zeros(len(new)), effects])
    return level + effects - effects @ shares[:, None]


def x_learner(**settings):
    def chances(rows):
        return {n: np.full(len(rows), shares[n] / (shares[0] + shares[n])) for n in others}

    model = BaseXRegressor(XGBRegressor(**settings), control_name=0)
    model.fit(x, treatment=offers, y=bought, p=chances(x))
    return around_level(model.predict(new, p=chances(new)))


def causal_forest(**settings):
    """The offers were random, so their model is their shares."""
    model = CausalForestDML(
        model_y=XGBRegressor(**SHALLOW),
        model_t=DummyClassifier(),
        discrete_treatment=True,
        random_state=0,
        n_jobs=1,
        **settings,
    )
    return around_level(model.fit(bought, offers, X=x).const_marginal_effect(new))


curves = {
    "T-learner, tuned": t_learner(XGBClassifier(**SHALLOW)),
    "T-learner, logistic": t_learner(make_pipeline(StandardScaler(), LogisticRegression())),
    "X-learner, tuned": x_learner(**SHALLOW),
    "causal forest, tuned": causal_forest(min_samples_leaf=max(len(x) // 200, 5), max_depth=6),
}
if sys.argv[3] == "all":
    curves["T-learner"] = t_learner(XGBClassifier())
    curves["X-learner"], curves["causal forest"] = x_learner(), causal_forest()
np.savez(sys.argv[2], **{name: table.clip(1e-4, 1) for name, table in curves.items()})
