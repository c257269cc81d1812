def describe_fit(problem, x):
    return ""
