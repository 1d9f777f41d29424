def migrate(*a):
    raise NotImplementedError
