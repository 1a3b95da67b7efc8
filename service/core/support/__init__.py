"""Small tools that know nothing of radar: safe writing, text, queues and optional packages."""
