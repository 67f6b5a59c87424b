"""Makes Triton's interpreter fit for the kernels of vLLM and Transformer Engine, which were not written for it."""


def allow_new_numpy(interpreter):
    """Triton 3.6 calls int() on an array of one element, which numpy 2.4 refuses."""

    def patch_tensor(tensor, scope, real=interpreter._patch_lang_tensor):
        real(tensor, scope)
        scope.set_attr(tensor, "__index__", lambda self: int(self.handle.data.item()))

    interpreter._patch_lang_tensor = patch_tensor


def adapt(interpreter):
    """Takes the module `triton.runtime.interpreter`."""
    from triton.runtime.autotuner import Autotuner

    allow_new_numpy(interpreter)

    def patch_core(language, scope, real=interpreter._patch_lang_core):
        """A compiled loop's variable is a tensor, and vLLM's top-p kernel relies on that."""
        real(language, scope)
        plain = language.range
        scope.set_attr(language, "range", lambda *args, **hints: map(interpreter._implicit_cvt, plain(*args, **hints)))

    def patch_once(function, real=interpreter._patch_lang):
        """The interpreter would patch the whole language for each call in a kernel, which takes half of its time."""
        if function.__module__ not in patched:
            patched.add(function.__module__)
            real(function)
        return interpreter._LangPatchScope()

    def run_untuned(self, *args, real=Autotuner.run, **kwargs):
        self.configs = self.configs[-1:]  # timing the others would need a GPU
        return real(self, *args, **kwargs)

    patched = set()
    interpreter._patch_lang_core, interpreter._patch_lang, Autotuner.run = patch_core, patch_once, run_untuned
