def choose(*a):
    raise NotImplementedError
