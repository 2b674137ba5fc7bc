"""Self-contained HTML pages, built as trees so that no name can become markup."""
