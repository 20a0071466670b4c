"""The presets of the compartment models. Free of JAX."""

from malariajax.models import kenya, okosun, okosun_vaccine, osman, sitrs, workalemahu
from malariajax.models.model import Preset

COMPARTMENT_PRESETS: tuple[Preset, ...] = tuple(
    preset
    for module in (okosun, okosun_vaccine, sitrs, kenya, osman, workalemahu)
    for preset in module.PRESETS
)
