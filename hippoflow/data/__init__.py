"""The template and the built-in library. NOTICE.md has their sources and licences."""
