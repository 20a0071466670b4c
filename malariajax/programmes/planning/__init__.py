"""Choosing every site's rounds for a budget, by column generation. See docs/national-plans.md.

A *column* is one site's plan, with its burden and cost. The *master problem* chooses a column for
each site within the limits, and its relaxation prices them. A *pricing problem* searches one site
for better columns at those prices.
"""
