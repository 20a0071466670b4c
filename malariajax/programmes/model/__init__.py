"""Falciparum malaria with age, uneven biting and acquired immunity (Griffin et al. 2010 to 2016).

docs/models/programme.md has the equations under the same names, with a section for each file here.
"""
