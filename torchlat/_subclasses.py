"""A shortcut past a method is right only as long as no subclass has replaced that method."""


def inherits(instance: object, base: type, *methods: str) -> bool:
    """Whether `instance` is a `base` that has these methods as `base` defines them."""
    kind = type(instance)
    return kind is base or (
        issubclass(kind, base) and all(getattr(kind, m) is getattr(base, m) for m in methods)
    )


def is_ours(instance: object) -> bool:
    """Whether its class is one of torchlat's, and so no subclass by the user."""
    return type(instance).__module__.startswith("torchlat.")
