"""The papers' studies give the reference values, which come from closed forms, SciPy and CasADi."""

import json

import pytest

from tests.support import same_worker

# Each to a unit of its last digit.
OURS = {
    "osman": {
        "R0 with b 0.24": "0.9198",
        "R0 with alpha_1 2.33e-05": "0.8595",
        "R0 with alpha_2 0.048": "0.9357",
        "R0 with m 0.4435": "0.6060",
        "R0 with beta_h 0.0195": "0.9381",
        "R0 with beta_v 0.18": "0.9153",
    },
    "sitrs": {
        "R0": "7.039468411",
        "their ratio": "8.391814",
        "disease-free S_h": "18.1751422802",
        "disease-free S_v": "9.943977591",
    },
    "otieno": {
        **{f"endemic: index of {name}": "0.500000" for name in ("lambda_", "beta", "Lambda_v")},
        **{f"endemic: index of {name}": "1.000000" for name in ("epsilon", "phi")},
        "endemic: index of b": "-0.01818",
        "endemic: index of mu_v": "-0.606138",
        "endemic: index of tau": "-0.299881",
    },
    "okosun": {
        "R0 of figure 4.3": "0.982328",
        "critical R0": "0.92423121",
        "index of mu_v": "-1.00455",
        "index of alpha_2": "0.00454545",
        "index of alpha_1": "0.0000024569",
    },
    "workalemahu": {"all three: months of nets": "0.0", "all three: months of spray": "1.0"},
}
WORKERS = {"otieno": "kenya", "workalemahu": "asendabo"}


@pytest.mark.parametrize(
    "paper", [pytest.param(name, marks=same_worker(WORKERS.get(name, name))) for name in OURS]
)
def test_a_paper(command, paper):
    lines = json.loads(command(f"papers {paper} --json").out)[paper]
    ours = {line["what"]: line["ours"] for line in lines}
    for what, wanted in OURS[paper].items():
        assert ours[what] == pytest.approx(float(wanted), abs=0.1 ** len(wanted.split(".")[1])), (
            what
        )
    assert not [line for line in lines if line["reason"] == "Not known."]
