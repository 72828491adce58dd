"""What a fit with a penalty minimises: a plain ridge, learned priors, or implicit feedback."""
