"""Choosing every site's rounds for a budget, by column generation. See docs/national-plans.md."""
