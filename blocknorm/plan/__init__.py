"""The language of plans: steps, presets and the text form."""
