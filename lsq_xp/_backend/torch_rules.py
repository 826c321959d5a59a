"""Operations whose derivatives PyTorch has to be told, in reverse and in forward mode."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from . import torch_transforms as transforms
from .library import Array
from .torch_precision import no_autocast, product
from .tree import leaves, tree_map, with_leaves

#: Takes a list of tensors, and returns one.
Function = Callable[[Sequence[Array]], Sequence[Array]]


def _on_a_tape(work: Callable[[Sequence[Array], bool], Any], inputs: Sequence[Array]) -> Any:
    """`work(copies, nested)`, which may take gradients by those copies of `inputs`.

    If `nested`, the gradients may be differentiated in turn, and so need a graph of their own.
    """
    if transforms.in_a_transform():
        # Inside a transform only another one can record operations, so `work` runs as the
        # auxiliary output of a `vjp` whose main output is unused.
        def inside(*copies: Array) -> tuple[Array, Any]:
            return copies[0], work(copies, True)

        return torch.func.vjp(inside, *inputs, has_aux=True)[2]
    nested = torch.is_grad_enabled()
    with torch.enable_grad():
        # Unlike `detach`, a copy keeps both the history and the tangent.
        keep = nested or transforms.in_forward_mode()
        copies = [a.clone() if keep else a.detach() for a in inputs]
        return work([a if a.requires_grad else a.requires_grad_() for a in copies], nested)


def _gradients(
    outputs: Sequence[Array], inputs: Sequence[Array], seeds: Sequence[Array], nested: bool
) -> list[Array]:
    """Zeros for an input on which no output with a seed depends."""
    pairs = [(a, s) for a, s in zip(outputs, seeds, strict=True) if s is not None]
    if not (pairs := [(a, s) for a, s in pairs if a.requires_grad]):
        return [torch.zeros_like(a) for a in inputs]
    outputs, seeds = zip(*pairs, strict=True)
    found = torch.autograd.grad(
        outputs, inputs, seeds, retain_graph=True, create_graph=nested, allow_unused=True
    )
    return [torch.zeros_like(a) if g is None else g for a, g in zip(inputs, found, strict=True)]


def vjp(function: Function, inputs: Sequence[Array], seeds: Sequence[Array]) -> Any:
    return _on_a_tape(lambda own, nested: _gradients(function(own), own, seeds, nested), inputs)


def jvps(function: Function, inputs: Sequence[Array], directions: Sequence[Sequence[Array]]) -> Any:
    """The derivatives of the outputs along each direction, where None means a constant input.

    A gradient is linear in its seed, so its own gradient by that seed is a derivative. Unlike
    forward mode, this can run inside forward mode, and evaluates `function` only once.
    """

    def work(copies: Sequence[Array], nested: bool) -> list[list[Array]]:
        zero, *own = copies
        outputs = function(own)
        seeds = [torch.zeros_like(a) + zero for a in outputs]
        pulled = _gradients(outputs, own, seeds, nested=True)
        return [_gradients(pulled, seeds, direction, nested) for direction in directions]

    return _on_a_tape(
        work, [torch.zeros((), dtype=torch.float32, device=inputs[0].device), *inputs]
    )


class _Product(torch.autograd.Function):
    """PyTorch's own backward pass would follow whatever precision is set by the time it runs."""

    generate_vmap_rule = True

    @staticmethod
    def forward(a: Array, b: Array) -> Array:
        return product(a, b)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Array, Array], _output: Array) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, seed: Array) -> tuple[Array, Array]:
        (a, b), (by_a, by_b) = ctx.saved_tensors, ctx.needs_input_grad
        return (
            matmul(seed, b.mH).sum_to_size(a.shape) if by_a else None,
            matmul(a.mH, seed).sum_to_size(b.shape) if by_b else None,
        )

    @staticmethod
    def jvp(ctx: Any, da: Array, db: Array) -> Array:
        a, b = ctx.saved_tensors
        return matmul(da, b) + matmul(a, db)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` for matrices or stacks, at full precision in its derivatives too."""
    if a.dtype != b.dtype:
        dtype = torch.promote_types(a.dtype, b.dtype)
        a, b = a.to(dtype), b.to(dtype)
    taped = torch.is_grad_enabled() and (transforms.is_taped(a) or transforms.is_taped(b))
    if not taped or transforms.in_nested_forward_mode():
        return product(a, b)
    if b.ndim == 2 < a.ndim:
        # As one product, so that the gradient of b is not first formed for each matrix of a.
        return _Product.apply(a.flatten(0, -2), b).unflatten(0, a.shape[:-1])
    return _Product.apply(a, b)


class _Step:
    """A Newton step on flat lists of tensors: the solution's, and then the problem's."""

    def __init__(self, step: Callable[..., Any], solution: Any, problem: Any) -> None:
        self.step, self.count = step, len(leaves(solution))
        self.solution, self.problem = tree_map(lambda _: 0, (solution, problem))

    def of_inputs(self, tensors: Sequence[Array], which: Sequence[int]) -> Function:
        """The step, as a function of some of the problem's tensors."""
        solution, here = with_leaves((self.solution, self.problem), tensors)

        def step(values: Sequence[Array]) -> list[Array]:
            new = dict(zip(which, values, strict=True))
            moved = [new.get(k, a) for k, a in enumerate(tensors)][self.count :]
            return leaves(self.step(solution, here, with_leaves(here, moved)))

        return step


class _Implicit(torch.autograd.Function):
    """Returns a solution unchanged, with the derivatives of a Newton step.

    The rules read the output, which has derivatives itself, so they can be differentiated again.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(step: _Step, *tensors: Array) -> tuple[Array, ...]:
        return tuple(a.clone() for a in tensors[: step.count])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Array, ...]) -> None:
        ctx.step, problem = inputs[0], inputs[1 + len(output) :]
        ctx.save_for_backward(*output, *problem)
        ctx.save_for_forward(*output, *problem)
        # A seed of zeros would turn an infinite derivative that nobody asked for into NaN.
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *seeds: Array) -> tuple[Array, ...]:
        tensors = ctx.saved_tensors
        which = [k for k, wanted in enumerate(ctx.needs_input_grad[1:]) if wanted]
        with no_autocast(tensors[0].device):
            found = vjp(ctx.step.of_inputs(tensors, which), [tensors[k] for k in which], seeds)
        return None, *map(dict(zip(which, found, strict=True)).get, range(len(tensors)))

    @staticmethod
    def jvp(ctx: Any, _step: None, *tangents: Array) -> tuple[Array, ...]:
        tensors = ctx.saved_tensors
        which = [k for k, tangent in enumerate(tangents) if tangent is not None]
        inputs, direction = ([source[k] for k in which] for source in (tensors, tangents))
        return tuple(jvps(ctx.step.of_inputs(tensors, which), inputs, [direction])[0])


def implicit(step: Callable[..., Any], solution: Any, problem: Any) -> Any:
    if transforms.in_nested_forward_mode():
        # PyTorch runs a custom rule with forward mode off, so the outer derivative would be zero.
        raise NotImplementedError(
            "PyTorch cannot take forward mode twice through a fit, as in jacfwd(jacfwd(f)); "
            "use torch.func.hessian, or reverse mode for one of the two"
        )
    given = leaves(problem)
    # Under vmap, a solution that its calls shared would get the sum of all their derivatives.
    found = [transforms.mapped_like(a.detach(), given) for a in leaves(solution)]
    return with_leaves(solution, _Implicit.apply(_Step(step, solution, problem), *found, *given))
