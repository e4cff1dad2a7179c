/** The module's behaviour over real HTTP, for whichever version of Nest the imports find. */
import { connect } from 'node:http2';
import {
  Catch,
  Controller,
  HttpException,
  NotFoundException,
  Param,
  Post,
  Scope,
  UseFilters,
  UseGuards,
  UseInterceptors,
  type ArgumentsHost,
  type CallHandler,
  type INestApplication,
  type ModuleMetadata,
  type Type,
} from '@nestjs/common';
import { APP_FILTER, ExternalContextCreator, NestFactory } from '@nestjs/core';
import { FastifyAdapter, type NestFastifyApplication } from '@nestjs/platform-fastify';
import {
  AsyncExitStack,
  currentSignal,
  DeadlineError,
  DeadlockError,
  fromCallback,
  lock,
  LockBusyError,
  locked,
  LockLostError,
  LockTimeoutError,
  LockUnavailableError,
  withContext,
  within,
} from 'context-decorators';
import { snapshot } from 'context-decorators/diagnostics';
import { IdempotencyBusyError, IdempotencyMismatchError } from 'context-decorators/idempotency';
import { ContextModule, type ContextModuleOptions } from 'context-decorators/nestjs';
import {
  AfterCommitError,
  CommitUnknownError,
  PoolExhaustedError,
  transactional,
} from 'context-decorators/transactions';
import { expect } from 'expect';
import { defer } from 'rxjs';
import { gate } from '../../support/gate.js';
import {
  moduleOf,
  PLATFORMS,
  recordingDb,
  serve,
  start,
  until,
  type Case,
  type Platform,
} from './app.experimental.js';
import { bareDecoratorCases } from './bare-decorator-cases.experimental.js';
import { lateClosingCases, serverClosingCases } from './shutdown-cases.experimental.js';

export function moduleCases(test: (name: string, run: () => Promise<void>) => unknown) {
  const cases =
    (prefix: string): Case =>
    (name, run) =>
      test(prefix + name, () => within(new AsyncExitStack(), run));
  for (const platform of PLATFORMS) {
    for (const group of [errorCases, disconnectCases, serverClosingCases])
      group(cases(`${platform}: `), platform);
  }
  transportCases(cases(''));
  for (const group of [standaloneCases, lateClosingCases, bareDecoratorCases]) group(cases('without HTTP: '));
}

/** Takes `key` until the gate that it gives is opened. */
function hold(stack: AsyncExitStack, key: string) {
  const release = gate();
  const holding = within(lock(key), () => release);
  stack.callback(() => (release.open(), holding));
  return release;
}

const waiters = () => snapshot().locks.flatMap((each) => each.waiters).length;

function errorCases(test: Case, platform: Platform) {
  const secret = 'Orders.place: "ada@example.com"';

  function throwing(errors: unknown[]) {
    @Controller()
    class Errors {
      @Post(':index')
      fail(@Param('index') index: string) {
        throw errors[Number(index)];
      }
    }
    return Errors;
  }

  test('our errors get a status and no detail, and the detail is logged', async (stack) => {
    const unknown = 'The request may have been applied';
    const otherCopy = Object.assign(new Error(secret), { name: 'LockBusyError', code: 'ERR_LOCK_BUSY' });
    const circle: { cause?: unknown } = {};
    circle.cause = circle;
    const rows = [
      [new LockBusyError(secret), 409, 'Conflict'],
      [otherCopy, 409, 'Conflict'],
      [new LockTimeoutError(secret), 409, 'Conflict'],
      [new DeadlockError(secret), 409, 'Conflict'],
      [new LockUnavailableError(secret, { cause: new Error('No route') }), 503, 'Service Unavailable'],
      [new PoolExhaustedError(secret), 503, 'Service Unavailable'],
      [new DeadlineError(secret), 504, 'Gateway Timeout'],
      [new DeadlineError(secret, circle), 504, 'Gateway Timeout'],
      [new IdempotencyBusyError(secret), 409, 'Conflict'],
      [new IdempotencyMismatchError(secret), 422, 'Unprocessable Entity'],
      [new Error('Failed query', { cause: new DeadlineError(secret) }), 504, 'Gateway Timeout'],
      [Object.assign(new Error('wrapper'), { original: new LockBusyError(secret) }), 409, 'Conflict'],
      [Object.assign(new Error('wrapper'), { driverError: new CommitUnknownError(secret) }), 500, unknown],
      [new LockLostError(secret), 500, unknown],
      [new CommitUnknownError(secret), 500, unknown],
      [new DeadlineError(secret, { cause: new CommitUnknownError() }), 500, unknown],
      [new AfterCommitError([new Error(secret)], 1), 500, unknown],
    ] as const;
    const controllers = [throwing(rows.map(([error]) => error))];
    const app = await serve(platform, stack, { imports: [ContextModule.forRoot()], controllers });

    for (const [index, [, status, message]] of rows.entries()) {
      expect(await app.post(String(index))).toEqual({ status, body: { statusCode: status, message } });
    }
    expect(app.lines).toEqual(rows.map(() => expect.stringContaining(secret)));
    expect(app.lines[0]).toBe(`warn Answered 409 for LockBusyError: ${secret}`);
    expect(app.lines[4]).toBe(`error Answered 503 for LockUnavailableError: ${secret} Caused by: No route`);
  });

  test('a lost lock whose transaction rolled back gets 503', async (stack) => {
    const events: string[] = [];
    const db = recordingDb(events);
    @Controller()
    class Slow {
      @Post()
      @locked({ key: 'slow', maxHoldMs: 5 })
      @transactional(() => db)
      async run() {
        await until(() => currentSignal()?.aborted);
      }
    }
    const app = await serve(platform, stack, { imports: [ContextModule.forRoot()], controllers: [Slow] });
    expect([(await app.post('')).status, events]).toEqual([503, ['rollback']]);
  });

  test('a runner that repeats a call after its commit is answered as one that may have been applied', async (stack) => {
    const db = recordingDb([]);
    const twice = () => fromCallback((body) => Promise.resolve(body(undefined)).then(() => body(undefined)));
    @Controller()
    class Repeats {
      @Post()
      @withContext(twice)
      @transactional(() => db)
      async run() {}
    }
    const app = await serve(platform, stack, { imports: [ContextModule.forRoot()], controllers: [Repeats] });
    expect((await app.post('')).body).toEqual({
      statusCode: 500,
      message: 'The request may have been applied',
    });
  });

  test("errors that aren't ours are answered and logged as without the module", async (stack) => {
    const sameCode = Object.assign(new Error('mine'), { code: 'ERR_DEADLINE' });
    const wrapped = new HttpException('Later', 429, { cause: new LockBusyError() });
    const httpError = Object.assign(new Error('Later', wrapped), {
      status: 429,
      statusCode: 429,
      expose: true,
    });
    const errors = [new NotFoundException(), new Error('mine'), sameCode, wrapped, httpError, 'text', null];
    const seen = [];
    for (const imports of [[], [ContextModule.forRoot()]]) {
      const app = await serve(platform, stack, { imports, controllers: [throwing(errors)] });
      const answers = [];
      for (const index of errors.keys()) answers.push(await app.post(String(index)));
      seen.push({ answers, lines: app.lines });
    }
    expect(seen[0].answers.map(({ status }) => status)).toEqual([404, 500, 500, 429, 429, 500, 500]);
    expect(seen[1]).toEqual(seen[0]);
  });

  test("the user's filter wins however it is registered, and gets the error itself", async (stack) => {
    const error = new LockBusyError();
    @Catch()
    class Teapot {
      catch(caught: unknown, host: ArgumentsHost) {
        const response = host.getArgByIndex<{ status(code: number): { send(body: object): void } }>(1);
        response.status(418).send({ isSame: caught === error });
      }
    }
    @Controller()
    class OnMethod {
      @Post('0')
      @UseFilters(Teapot)
      fail() {
        throw error;
      }
    }
    const onController = throwing([error]);
    UseFilters(Teapot)(onController);
    const ours = () => ContextModule.forRoot();
    const provider = { provide: APP_FILTER, useClass: Teapot };
    const ways: [ModuleMetadata, ((app: INestApplication) => unknown)?][] = [
      [{ controllers: [OnMethod] }],
      [{ controllers: [onController] }],
      [{}, (app) => app.useGlobalFilters(new Teapot())],
      [{ providers: [provider] }],
      [{ providers: [{ ...provider, scope: Scope.REQUEST }] }],
      [{ imports: [moduleOf({ providers: [provider] }), ours()] }],
      [{ imports: [ours(), moduleOf({ providers: [provider] })] }],
    ];
    for (const [way, configure] of ways) {
      const metadata = { imports: [ours()], controllers: [throwing([error])], ...way };
      const app = await serve(platform, stack, metadata, configure);
      expect(await app.post('0')).toEqual({ status: 418, body: { isSame: true } });
    }
  });

  test('a key stays text in the log of an error', async (stack) => {
    const key = 'a\nERROR forged \u001b[2J\u009b\u2028\u202e %s $&';
    const provider = { tryAcquire: () => Promise.reject(new Error(key)) };
    @Controller()
    class Keys {
      @Post()
      @locked({ key, provider })
      async run() {}
    }
    const app = await serve(platform, stack, { imports: [ContextModule.forRoot()], controllers: [Keys] });

    expect((await app.post('')).status).toBe(503);
    expect(app.lines).toEqual([expect.stringMatching(/^[ -~]+ERROR forged[ -~]+%s \$&$/)]);
    expect(app.stacks).toEqual([expect.stringMatching(/^[ -~]+(\n +at .*)+$/)]);
  });
}

function disconnectCases(test: Case, platform: Platform) {
  async function orders(stack: AsyncExitStack, options: ContextModuleOptions) {
    const events: string[] = [];
    const signals: (AbortSignal | undefined)[] = [];
    const db = recordingDb(events);
    const proceed = gate();
    @Controller()
    class Orders {
      @Post('place')
      @locked({ key: 'orders' })
      @transactional(() => db)
      async place() {
        events.push('body');
        await proceed;
        return {};
      }

      @Post('signal')
      @UseInterceptors({ intercept: (_: unknown, next: CallHandler) => defer(() => next.handle()) })
      signal() {
        signals.push(currentSignal());
        return {};
      }

      @Post('guarded')
      @UseGuards({ canActivate: () => (events.push('guard'), proceed.then(() => true)) })
      guarded() {
        return this.place();
      }
    }
    const app = await serve(platform, stack, {
      imports: [ContextModule.forRoot(options)],
      controllers: [Orders],
    });
    stack.callback(() => proceed.open());
    return { ...app, events, signals, proceed };
  }
  const aborting = { abortOnDisconnect: true };
  const gone = 'warn Answered 499 for AbortError: The client has disconnected.';

  for (const count of [1, 12]) {
    test(`a client that disconnects while ${count} of its requests wait for a lock leaves the queue`, async (stack) => {
      const app = await orders(stack, aborting);
      void hold(stack, 'orders');
      const disconnect = app.send('place', count);
      await until(() => waiters() === count);
      await disconnect();

      await until(() => app.lines.length === count);
      expect([waiters(), app.events, new Set(app.lines)]).toEqual([0, [], new Set([gone])]);
    });
  }

  test('a client that disconnects in the transaction commits nothing, and the next is served', async (stack) => {
    const app = await orders(stack, aborting);
    const disconnect = app.send('place');
    await until(() => app.events.length);
    await disconnect();
    app.proceed.open();

    expect((await app.post('place')).status).toBe(201);
    expect(app.events).toEqual(['body', 'rollback', 'body', 'commit']);
  });

  test('a client that disconnects before the handler starts gets no lock', async (stack) => {
    const app = await orders(stack, aborting);
    const disconnect = app.send('guarded');
    await until(() => app.events.length);
    await disconnect();
    app.proceed.open();

    await until(() => app.lines.length);
    expect([app.events, app.lines]).toEqual([['guard'], [gone]]);
  });

  test('a request that completes aborts nothing, also once its connection has closed', async (stack) => {
    const app = await orders(stack, aborting);
    const disconnect = app.send('signal', 2);
    await until(() => app.signals.length === 2);
    await disconnect();
    await app.post('signal');
    await app.close();
    expect(app.signals.map((signal) => signal?.aborted)).toEqual([false, false, false]);
  });

  test('without abortOnDisconnect there is no signal, and the work of a client that left is done', async (stack) => {
    const app = await orders(stack, {});
    const release = hold(stack, 'orders');
    const disconnect = app.send('place');
    await until(() => waiters() === 1);
    await disconnect();
    release.open();
    app.proceed.open();
    await app.post('signal');
    await app.close();
    expect([app.events, app.signals, app.lines]).toEqual([['body', 'commit'], [undefined], []]);
  });
}

function transportCases(test: Case) {
  function signalling() {
    const signals: (AbortSignal | undefined)[] = [];
    @Controller()
    class Signals {
      @Post()
      @locked({ key: 'signals' })
      async run() {
        signals.push(currentSignal());
      }
    }
    const imports = [ContextModule.forRoot({ abortOnDisconnect: true, drainMs: Infinity })];
    return { signals, root: moduleOf({ imports, controllers: [Signals] }) };
  }

  test('over HTTP/2, a cancelled request leaves the queue and its neighbour is served', async (stack) => {
    const { signals, root } = signalling();
    const app = await NestFactory.create(root, new FastifyAdapter({ http2: true }), { logger: false });
    stack.callback(() => app.close());
    await app.listen(0, '127.0.0.1');
    const session = connect(await app.getUrl());
    stack.callback(() => session.destroy());
    const release = hold(stack, 'signals');
    const [cancelled, kept] = [1, 2].map(() => session.request({ ':method': 'POST' }).end());
    await until(() => waiters() === 2);
    cancelled.destroy();
    await until(() => waiters() === 1);
    release.open();

    await new Promise((resolve) => kept.resume().on('close', resolve));
    expect(signals.map((signal) => signal?.aborted)).toEqual([false]);
  });

  test("a request from Fastify's inject() aborts nothing, and no shutdown waits for it", async (stack) => {
    const { signals, root } = signalling();
    const app = await NestFactory.create<NestFastifyApplication>(root, new FastifyAdapter(), {
      logger: false,
    });
    stack.callback(() => app.close());
    await app.init();
    expect((await app.inject({ method: 'POST', url: '/' })).statusCode).toBe(201);
    expect(signals.map((signal) => signal?.aborted)).toEqual([false]);
  });

  test('an application that listens again after close() serves again', async (stack) => {
    const app = await NestFactory.create(signalling().root, { logger: false });
    stack.callback(() => app.close());
    await app.init();
    await app.close();
    await app.listen(0, '127.0.0.1');
    expect((await fetch(await app.getUrl(), { method: 'POST' })).status).toBe(201);
  });
}

function standaloneCases(test: Case) {
  test("a handler from ExternalContextCreator, whose type is 'http' by default, runs and throws as it would", async (stack) => {
    const error = new LockBusyError();
    class Consumer {
      handle(message: unknown) {
        if (message === 'busy') throw error;
        return message;
      }
    }
    const imports = [ContextModule.forRoot({ abortOnDisconnect: true })];
    const { app } = await start(stack, moduleOf({ imports, providers: [Consumer] }));
    const consumer = app.get(Consumer);
    const method = Reflect.get(consumer, 'handle');
    const handler = app.get(ExternalContextCreator).create(consumer as never, method, 'handle');

    expect([await handler('text'), await handler({ id: 1 }, {})]).toEqual(['text', { id: 1 }]);
    await expect(handler('busy')).rejects.toBe(error);
  });

  test('a long hold is logged once while it lasts, what is left after drainMs too, and both as text', async (stack) => {
    const imports = [ContextModule.forRoot({ warnAfterMs: 10, drainMs: 30 })];
    const { app, lines } = await start(stack, moduleOf({ imports }));
    const release = gate();
    const db = recordingDb([]);
    class Reports {
      @locked({ key: 'a"\n\u001b\u2028%s' })
      @transactional(() => db)
      async ['run\nforged']() {
        await release;
      }
    }
    const running = new Reports()['run\nforged']();
    stack.callback(() => (release.open(), running));
    await until(() => lines.length === 2);
    await app.close();

    expect(lines.map((line) => line.replace(/\d+(?= ms)|(?<=Ms":)\d+/g, 'N'))).toEqual([
      String.raw`warn Reports.run\u000aforged has held the lock "a\"\n\u001b\u2028%s" for N ms, and still does.`,
      String.raw`warn Reports.run\u000aforged has held a transaction open for N ms, and still does.`,
      'error Shutting down after N ms with work unfinished. Requests: 0, locks: 1, transactions: 1. ' +
        String.raw`{"locks":[{"key":"a\"\n\u001b\u2028%s","heldBy":"Reports.run\nforged","heldMs":N,"waiters":0}],` +
        String.raw`"transactions":[{"method":"Reports.run\nforged","openMs":N}]}`,
    ]);
  });

  test('it listens to a signal only while the application does, and leaves no listener', async (stack) => {
    const counts = () =>
      ['SIGTERM', 'newListener', 'removeListener'].map((event) => process.listenerCount(event));
    const before = counts();
    const root = moduleOf({ imports: [ContextModule.forRoot()] });
    const apps = [await start(stack, root), await start(stack, root)];
    const listener = () => undefined;
    const seen = [counts()[0]];
    process.on('SIGTERM', listener);
    seen.push(counts()[0]);
    process.off('SIGTERM', listener);
    seen.push(counts()[0]);
    expect(seen).toEqual([0, 3, 0]);

    for (const { app } of apps) await app.enableShutdownHooks(['SIGTERM']).close();
    expect(counts()).toEqual(before);
  });

  test('it may be imported twice, but not with different options, nor without forRoot', async (stack) => {
    const twice = (drainMs: number) =>
      moduleOf({ imports: [ContextModule.forRoot({ drainMs: 0 }), ContextModule.forRoot({ drainMs })] });
    const { app, lines } = await start(stack, twice(0));
    const release = hold(stack, 'left');
    await app.close();
    release.open();
    expect(lines).toEqual([expect.stringContaining('work unfinished')]);

    await expect(start(stack, twice(1))).rejects.toThrow('imported twice, with different options');
    const bare = moduleOf({ imports: [ContextModule as unknown as Type] });
    await expect(start(stack, bare)).rejects.toThrow('Import ContextModule.forRoot()');
  });
}
