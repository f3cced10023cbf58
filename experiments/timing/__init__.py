"""The benchmark's measurements. Each section gives one Markdown table."""
