"""What the user asks for: workflow files, labels, matrix files and plug-ins."""
