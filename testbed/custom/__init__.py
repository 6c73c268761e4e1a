"""Users' own methods: their code, the process that runs it, and the checks on what it returns."""
