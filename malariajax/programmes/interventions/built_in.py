"""The interventions that every programme has. To add one, write its file and list it here."""

from malariajax.programmes.interventions.nets import Nets
from malariajax.programmes.interventions.smc import Chemoprevention
from malariajax.programmes.interventions.spray import Spray
from malariajax.programmes.interventions.vaccine import Vaccine

INTERVENTIONS = (Nets(), Spray(), Chemoprevention(), Vaccine())
