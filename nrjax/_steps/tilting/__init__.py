"""Exponential tilting of the respondents' distribution."""
