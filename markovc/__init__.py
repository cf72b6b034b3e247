class SpecWarning(UserWarning):
    pass
