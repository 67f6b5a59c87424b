"""The built-in grader, which decides whether a response's final answer is the expected one."""
