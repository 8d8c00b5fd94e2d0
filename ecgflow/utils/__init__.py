"""Small helpers that every layer may use: files, text, tables, ranks and figures."""
