"""How outcomes reach the user: errors, statuses, and tables as text, HTML or LaTeX."""
