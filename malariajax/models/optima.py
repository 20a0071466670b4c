"""The least cost of each preset but `programme`, at its own values and with all its controls.

None was found by this package. They come from CasADi with IPOPT, or for the two `asendabo` presets
from L-BFGS-B, and each schedule was then scored by SciPy's DOP853 at a tolerance of 1e-11.
"""

LEAST_COSTS = {
    "okosun": 51515.40802,
    "okosun-mass-action": 51513.33312,
    "okosun-backward": 258.892847,
    "okosun-vaccine": 274847.9153,
    "sitrs": 1168.363111,
    "kenya-endemic": 607676.2635,
    "kenya-epidemic": 607721.1323,
    "kenya-seasonal": 607740.8497,
    "kenya-low-risk": 607724.1676,
    "osman": 363.8791337,
    "asendabo": 4965.717921,
    "asendabo-trend": 4885.022899,
    "district": 2452985.198,
}
