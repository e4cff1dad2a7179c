import { abandon } from './contexts.js';
import { run, runWithFallback, type Body, type Fallback } from './engine.js';
import type { PlainResult, PromisedResult, ValuesOf } from './inference.js';
import { checkOptional, checkOptions, checkType } from './options.js';
import type { Context, ContextList } from './protocol.js';
import { kindOf } from './thenable.js';

interface WithinOptions<Fallback> {
  /** Gives the result when an error was suppressed. It runs once, after the last exit. */
  readonly fallback?: (error: unknown) => Fallback;
}

/**
 * Runs `body` inside a context, or inside a list of them as nested blocks. The result is a promise only if
 * the context, an `enter`, the body or an `exit` gives one.
 *
 * @example
 * import { open } from 'node:fs/promises';
 * const text = await within(open('notes.txt'), (file) => file.readFile('utf8'));
 */
export function within<const C extends Context | ContextList, P extends PromiseLike<unknown>, F = undefined>(
  context: C,
  body: (...values: ValuesOf<C>) => P,
  options?: WithinOptions<F>,
): PromisedResult<C, P, F>;
export function within<const C extends Context | ContextList, R, F = undefined>(
  context: C,
  body: (...values: ValuesOf<C>) => R,
  options?: WithinOptions<F>,
): PlainResult<C, R, F>;
export function within(context: unknown, body: Block, options?: WithinOptions<unknown>): unknown {
  const kind = kindOf(body);
  if (kind !== 'AsyncFunction') return runBlock(context, body, kind, options);
  try {
    return Promise.resolve(runBlock(context, body, kind, options));
  } catch (error) {
    return Promise.reject(error);
  }
}

type Block = (...values: never) => unknown;

function runBlock(context: unknown, block: Block, kind: unknown, options?: WithinOptions<unknown>): unknown {
  try {
    checkType('within', 'the body', block, 'function');
    if (kind === 'GeneratorFunction' || kind === 'AsyncGeneratorFunction') throw generatorAsBody();
    if (options !== undefined) checkOptions('within', options, ['fallback']);
    checkOptional('within', 'fallback', options?.fallback, 'function');
  } catch (error) {
    [context].flat().forEach(abandon);
    throw error;
  }
  const body: Body = Array.isArray(context)
    ? (values) => block(...(values as never))
    : (value) => block(...([value] as never));
  if (kind === 'AsyncFunction') body.isAsync = true;
  const fallback: Fallback | undefined = options?.fallback;
  return fallback
    ? runWithFallback(context, body, undefined, (error) => fallback(error, undefined))
    : run(context, body);
}

function generatorAsBody(): TypeError {
  return new TypeError(
    'within: the body is a generator, so its context would end before the work began. ' +
      'Use wrap(factory, generator).',
  );
}
