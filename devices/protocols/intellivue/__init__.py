"""Philips IntelliVue Data Export, without I/O: `framing`, then `messages`, which `decoder` and `client` both hear."""
