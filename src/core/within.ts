import { discard } from './contexts.js';
import { run, runWithFallback, type Body } from './engine.js';
import type { PlainResult, PromisedResult, ValuesOf } from './inference.js';
import { returnedGenerator } from './misuse.js';
import { checkOptional, checkOptions, checkType } from './options.js';
import { resumerOf, type Context, type ContextList } from './protocol.js';
import { kindOf } from './kinds.js';
import { promised } from './thenable.js';

interface WithinOptions<Fallback> {
  /** Returns the result when an error was suppressed. It runs once, after the last exit. */
  readonly fallback?: (error: unknown) => Fallback;
}

/**
 * Runs `body` inside a context, or inside a list of them as nested blocks. The result is a promise only if
 * the context, an `enter`, the body or an `exit` returns one.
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
export function within(context: unknown, body: BlockBody, options?: WithinOptions<unknown>): unknown {
  const resume = resumerOf(body);
  return resume ? resume(() => startBlock(context, body, options)) : startBlock(context, body, options);
}

function startBlock(context: unknown, body: BlockBody, options?: WithinOptions<unknown>): unknown {
  const kind = kindOf(body);
  return kind === 'AsyncFunction'
    ? promised(() => runBlock(context, body, kind, options))
    : runBlock(context, body, kind, options);
}

type BlockBody = (...values: never) => unknown;

function runBlock(
  context: unknown,
  block: BlockBody,
  kind: unknown,
  options?: WithinOptions<unknown>,
): unknown {
  const isAsync = kind === 'AsyncFunction';
  const isUsual = typeof block === 'function' && (isAsync || kind === undefined);
  if (!isUsual || options !== undefined) checkArguments(context, block, options);
  const body: Body = Array.isArray(context)
    ? (values) => block(...(values as never))
    : (value) => (block as (value: unknown) => unknown)(value);
  if (isAsync) body.isAsync = true;
  const fallback = options?.fallback;
  // The engine would pass the call as a second argument.
  return fallback
    ? runWithFallback(context, body, undefined, (error) => fallback(error))
    : run(context, body);
}

function checkArguments(context: unknown, block: unknown, options: WithinOptions<unknown> = {}): void {
  try {
    checkType('within', 'the body', block, 'function');
    if (String(kindOf(block)).endsWith('GeneratorFunction')) throw returnedGenerator(block);
    checkOptions('within', options, ['fallback']);
    checkOptional('within', 'fallback', options.fallback, 'function');
  } catch (error) {
    [context].flat().forEach(discard);
    throw error;
  }
}
