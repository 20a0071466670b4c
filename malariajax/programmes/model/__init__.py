"""Falciparum malaria with age, uneven biting and acquired immunity (Griffin et al. 2010 to 2016).

docs/models/programme.md has the equations under the same symbols. As in a `Problem`, `x` holds one
site's states and `p` its parameters, which `programmes/values.py` describes.
"""
