/** The managers of `core/fixtures/python-with.json`, each in a sync and an async version. */
import { ContextError, contextManager, type AsyncContextManager, type Failure } from 'context-decorators';
import { fail, pause } from './recorder.js';

export const BEHAVIOURS = [
  ...['enter-throws', 'pass', 'suppress', 'throw', 'rethrow'].map((name) => `class:${name}`),
  ...[
    'enter-throws',
    'no-yield',
    'bare',
    'finally',
    'finally-throws',
    'swallow',
    'translate',
    'rethrow',
    'yield-twice',
  ].map((name) => `generator:${name}`),
];

const labelOf = (error: unknown) => (error instanceof ContextError ? 'protocol' : (error as Error).message);

/** The labels of `error` and of those it replaced, newest first. */
export function chainOf(error: unknown) {
  const labels = [];
  let link = error as { suppressed?: unknown; cause?: unknown } | undefined;
  for (; link && labels.length < 100; link = (link.suppressed ?? link.cause) as typeof link) {
    labels.push(labelOf(link));
  }
  return labels;
}

export function behaving(behaviour: string, i: number, isAsync: boolean, log: string[]): AsyncContextManager {
  const [family, name] = behaviour.split(':');
  if (family === 'generator') return isAsync ? asyncGenerated(name, i, log) : generated(name, i, log);
  const manager = classBased(name, i, log);
  if (!isAsync) return manager;
  return {
    enter: async () => pause().then(() => manager.enter()),
    exit: async (failure) => pause().then(() => manager.exit(failure)),
  };
}

const exitLine = (i: number, failure?: Failure) => `exit ${i} ${failure ? labelOf(failure.error) : 'ok'}`;

function classBased(name: string, i: number, log: string[]) {
  return {
    enter() {
      log.push(`enter ${i}`);
      if (name === 'enter-throws') fail(`enter${i}`);
    },
    exit(failure?: Failure) {
      log.push(exitLine(i, failure));
      if (name === 'throw') fail(`exit${i}`);
      if (name === 'rethrow' && failure) throw failure.error;
      return name === 'suppress';
    },
  };
}

function* steps(name: string, i: number, log: string[]): Generator<undefined, void, undefined> {
  log.push(`enter ${i}`);
  if (name === 'enter-throws') fail(`enter${i}`);
  if (name === 'no-yield') return;
  if (name === 'bare') {
    yield;
    log.push(exitLine(i));
    return;
  }
  if (name.startsWith('finally')) {
    try {
      yield;
    } finally {
      log.push(`finally ${i}`);
      if (name === 'finally-throws') fail(`exit${i}`);
    }
    return;
  }

  try {
    yield;
    log.push(exitLine(i));
  } catch (error) {
    log.push(exitLine(i, { error }));
    if (name === 'translate') fail(`exit${i}`);
    if (name === 'rethrow') throw error;
  }
  if (name !== 'yield-twice') return;
  try {
    yield;
  } finally {
    log.push(`closed ${i}`);
  }
}

const generated = contextManager(steps);

const asyncGenerated = contextManager(async function* (name: string, i: number, log: string[]) {
  await pause();
  try {
    yield* steps(name, i, log);
  } finally {
    await pause();
  }
});
