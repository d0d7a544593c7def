"""Point finders for programs that are a small, dense QP once their binaries are fixed."""
