/** Values and compilers that look like something else to a careless test. */
import { join } from 'node:path';
import { transformSync as swc } from '@swc/core';
import { createTRPCClient } from '@trpc/client';
import { contextManager, defineDecorator, hooks, timed, withContext, within, wrap } from 'context-decorators';
import { transformSync as esbuild } from 'esbuild';
import { EventEmitter, on } from 'node:events';
import { runInThisContext } from 'node:vm';
import ts from 'typescript';
import { recorder } from '../support/recorder.js';
import { runScript } from '../support/scripts.js';

const { log, manager } = recorder();
beforeEach(() => log.splice(0));

const trpc = createTRPCClient({ links: [] }) as unknown as { user: { query: () => unknown } };
const strict = new Proxy(
  {},
  {
    get: (_, key) => {
      throw new Error(`No ${String(key)} here.`);
    },
  },
);

describe.each([
  ['a tRPC client', () => trpc],
  ['a proxy that throws for every name', () => strict],
])('%s', (_, proxy) => {
  test.each([1, 2, 3])('is an ordinary argument, as the last of %i', (count) => {
    const args = [...[{}, 'a'].slice(0, count - 1), proxy()];
    const isLast = (...given: unknown[]) => void log.push(String(given.at(-1) === proxy()));
    const step = contextManager(function* (...given: unknown[]) {
      yield isLast(...given);
    });
    const defined = defineDecorator('defined', (_call, ...given: unknown[]) => step(...given));
    class Service {
      @step.decorate(...args) @defined(...args) work() {}
    }

    within([step(...args), hooks({ head: isLast })(...args)], () => undefined);
    new Service().work();
    expect(log).toEqual(Array(4).fill('true'));
  });

  test('is an ordinary result', () => {
    class Service {
      @timed({ report() {} }) client() {
        return proxy();
      }
    }
    expect(new Service().client() === proxy()).toBe(true);
  });
});

test('a tRPC procedure has no name, whatever it answers', () => {
  const call = wrap(({ name }) => {
    throw new Error(`name: ${typeof name}`);
  }, trpc.user.query);
  expect(call).toThrow('name: string');
});

const SOURCE = '(() => ({ async *rows(log) { log.push("body"); yield 1; log.push("cleanup"); } }))()';
const ANGULAR = { 'async-await': false, 'async-generator': false, 'for-await': false };

describe.each([
  ["esbuild, with Angular's settings", () => esbuild(SOURCE, { supported: ANGULAR }).code],
  [
    'the same, minified',
    () => esbuild(SOURCE, { supported: ANGULAR, minifyIdentifiers: true, minifyWhitespace: true }).code,
  ],
  ['TypeScript, for ES2017', () => ts.transpile(SOURCE, { target: ts.ScriptTarget.ES2017 })],
  ['swc, for ES2017', () => swc(SOURCE, { swcrc: false, jsc: { target: 'es2017' } }).code],
])('an async generator that is downleveled by %s', (_, compile) => {
  const load = () =>
    (
      runInThisContext(`eval(${JSON.stringify(`"use strict";${compile()}`)})`) as {
        rows: (log: string[]) => AsyncGenerator<number>;
      }
    ).rows;

  test('is refused as a method, with the fix', () => {
    class Report {
      declare rows: (log: string[]) => unknown;
    }
    Report.prototype.rows = load();
    withContext(() => manager('a'))(Report);

    expect(() => new Report().rows(log)).toThrow(
      /^Report\.rows: .* compiler has rewritten.* ES2018.* zone\.js/,
    );
    expect(log).toEqual(['enter a', expect.stringMatching(/^exit a Report\.rows/)]);
  });

  test('works in contextManager', async () => {
    await within(contextManager(load())(log), (value) => log.push(`got ${value}`));
    expect(log).toEqual(['body', 'got 1', 'cleanup']);
  });
});

test('an async iterator that is no generator is an ordinary result', () => {
  const byHand = {
    async next() {},
    async throw() {},
    async return() {},
    [Symbol.asyncIterator]: () => byHand,
  };
  for (const iterator of [on(new EventEmitter(), 'change'), byHand])
    expect(within(manager('a'), () => iterator)).toBe(iterator);
});

test.each(['before', 'after'])(
  'with Bluebird made the global Promise %s the import, calls are right',
  async (when) => {
    const { stdout } = await runScript(join(__dirname, 'fixtures', 'bluebird.ts'), { args: [when] });
    const each = (result: unknown) => ({ zoe: result, adam: result });
    expect(JSON.parse(stdout)).toEqual({
      isReplaced: true,
      seen: each(['own', 'own', 'own', 'own', 'own', 'own', 'own']),
      hasTap: [true, true],
    });
  },
);

test("with zone.js, the exit still decides a call's outcome", async () => {
  const { stdout } = await runScript(join(__dirname, 'fixtures', 'zone.ts'));
  expect(JSON.parse(stdout)).toEqual(['undefined', 'Error: exit failed']);
});
