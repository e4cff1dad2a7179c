/** Registered, since the body may come from another installed copy of the package. */
export const RESUME: unique symbol = Symbol.for('context-decorators.resume');

/** Runs `step` in the scope of the call that a runner's body belongs to. */
export type Resume = <R>(step: () => R) => R;

/**
 * A queue may call `within(context, body)` from another call's scope. Given a runner's body, `within` goes back to
 * the right scope first, so that `context` opens there.
 */
export function resumerOf(body: unknown): Resume | undefined {
  return typeof body === 'function' ? (body as { [RESUME]?: Resume })[RESUME] : undefined;
}
