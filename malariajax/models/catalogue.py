"""The presets of the compartment models. Free of JAX."""

from malariajax.models import kenya, okosun, okosun_vaccine, osman, sitrs, workalemahu
from malariajax.models.model import Preset

COMPARTMENT_PRESETS: tuple[Preset, ...] = (
    *okosun.PRESETS,
    *okosun_vaccine.PRESETS,
    *sitrs.PRESETS,
    *kenya.PRESETS,
    *osman.PRESETS,
    *workalemahu.PRESETS,
)
