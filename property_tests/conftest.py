from hypothesis import Phase, settings

# For scripts/mutate.py, which needs to know only that a law fails.
settings.register_profile(
    "unshrunk",
    parent=settings.get_profile("seeded"),
    phases=[Phase.explicit, Phase.generate],
    report_multiple_bugs=False,
)
