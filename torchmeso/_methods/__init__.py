"""The methods: the published scheme, and the adaptive one for static and for noisy problems."""
