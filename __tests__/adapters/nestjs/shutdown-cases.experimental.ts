/** The order of a shutdown, for whichever version of Nest the imports find. */
import { once } from 'node:events';
import { request, type IncomingMessage } from 'node:http';
import { PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
import { Body, Catch, Controller, Get, Global, Module, Post, Sse, StreamableFile } from '@nestjs/common';
import type { ArgumentsHost, HttpException } from '@nestjs/common';
import { APP_FILTER } from '@nestjs/core';
import { Interval, ScheduleModule } from '@nestjs/schedule';
import { currentSignal, leader, lock, patched, within, type AsyncExitStack } from 'context-decorators';
import { ContextModule } from 'context-decorators/nestjs';
import { MemoryLocks } from 'context-decorators/testing';
import { expect } from 'expect';
import { BehaviorSubject } from 'rxjs';
import { gate } from '../../support/gate.js';
import { moduleOf, recordingDb, serve, start, until, type Case, type Platform } from './app.experimental.js';

const patient = () => ContextModule.forRoot({ drainMs: Infinity });
const hooks = (useValue: object) => ({ provide: Symbol('hooks'), useValue });
const pause = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

/** Time for the module to look at the clock and the work a few times. */
const POLLS_MS = 30;

/** Returns a function that moves `performance.now()` ahead, and lets the module notice. */
function clock(stack: AsyncExitStack) {
  const now = performance.now.bind(performance);
  let skipped = 0;
  void stack.enterContext(patched(performance, { now: () => now() + skipped }));
  return (ms: number) => ((skipped += ms), pause(POLLS_MS));
}

/** A database whose pool tells when it closes, and like a real one refuses to close twice. */
function database() {
  const events: string[] = [];
  const pool = {
    async end() {
      if (events.includes('pool closed')) throw new Error('Called end on pool more than once');
      events.push('pool closed');
    },
  };
  const db = recordingDb(events, pool);
  const proceed = gate();
  const transaction = () => within(db.transaction(), () => proceed);
  return { events, pool, db, proceed, transaction };
}

/** The server of these tests cuts every connection when it closes, by `forceCloseConnections`. */
export function serverClosingCases(test: Case, platform: Platform) {
  test('a grace period is served, also after a hook has closed the pool, and then new requests are refused', async (stack) => {
    const { events, pool, db, proceed } = database();
    const grace = gate();
    @Controller()
    class Work {
      @Post('quick')
      quick() {
        return within(db.transaction(), async () => ({}));
      }

      @Post('slow')
      async slow() {
        events.push('request');
        await proceed;
        return this.quick();
      }

      onModuleDestroy() {
        return pool.end();
      }
    }
    const providers = [hooks({ beforeApplicationShutdown: () => (events.push('grace'), grace) })];
    const imports = [patient(), moduleOf({ providers })];
    const app = await serve(platform, stack, { imports, controllers: [Work] });
    stack.callback(() => (grace.open(), proceed.open()));
    const slow = app.post('slow');
    await until(() => events.length);
    const closing = app.close();
    await until(() => events.includes('grace'));

    expect((await app.post('quick')).status).toBe(201);
    grace.open();
    expect(await app.post('quick')).toEqual({
      status: 503,
      body: { statusCode: 503, message: 'Service Unavailable' },
    });
    proceed.open();
    expect((await slow).status).toBe(201);
    await closing;
    expect([events, app.lines]).toEqual([['request', 'grace', 'commit', 'commit', 'pool closed'], []]);
  });

  test('a grace period that is longer than drainMs is served, and requests get drainMs after it', async (stack) => {
    const { events, pool, db, proceed } = database();
    const [grace, skip] = [gate(), clock(stack)];
    @Controller()
    class Work {
      @Post()
      async run() {
        events.push('request');
        await proceed;
        return within(db.transaction(), async () => ({}));
      }
    }
    const providers = [
      hooks({ onModuleDestroy: () => pool.end() }),
      hooks({ beforeApplicationShutdown: () => (events.push('grace'), grace) }),
    ];
    const imports = [ContextModule.forRoot()];
    const app = await serve(platform, stack, { imports, providers, controllers: [Work] });
    stack.callback(() => (grace.open(), proceed.open()));
    const closing = app.close();
    await until(() => events.length);
    await skip(20_000);

    const answer = app.post('');
    await until(() => events.length === 2);
    grace.open();
    await pause(0);
    await skip(5000);
    proceed.open();
    expect((await answer).status).toBe(201);
    await closing;
    expect([events, app.lines]).toEqual([['grace', 'request', 'commit', 'pool closed'], []]);
  });

  test('with a driver that shows no client, a request and a locked job end before the first hook', async (stack) => {
    const events: string[] = [];
    const db = recordingDb(events);
    const [request, job] = [gate(), gate()];
    const save = () => within(db.transaction(), async () => ({}));
    @Controller()
    class Work {
      @Post()
      run() {
        events.push('request');
        return request.then(save);
      }
    }
    const providers = [
      { provide: 'db', useValue: db },
      hooks({ onModuleDestroy: () => events.push('destroy') }),
    ];
    const app = await serve(platform, stack, { imports: [patient()], providers, controllers: [Work] });
    const work = [app.post(''), within(lock('job'), () => job.then(save))];
    await until(() => events.length);
    const closing = app.close();

    for (const step of platform === 'Express' ? [request, job] : [job, request]) {
      await pause(POLLS_MS);
      step.open();
    }
    await Promise.all([...work, closing]);
    expect(events).toEqual(['request', 'commit', 'commit', 'destroy']);
  });

  test("a request that is refused gets its answer from the application's global filter", async (stack) => {
    const { events, proceed } = database();
    @Controller()
    class Work {
      @Post('slow')
      slow() {
        events.push('request');
        return proceed.then(() => ({}));
      }
    }
    @Catch()
    class Problems {
      catch(error: HttpException, host: ArgumentsHost) {
        const response = host.getArgByIndex<{ status(code: number): { send(body: object): void } }>(1);
        response.status(error.getStatus()).send({ title: error.message });
      }
    }
    const providers = [{ provide: APP_FILTER, useClass: Problems }];
    const app = await serve(platform, stack, { imports: [patient()], providers, controllers: [Work] });
    stack.callback(() => proceed.open());
    const slow = app.post('slow');
    await until(() => events.length);
    const closing = app.close();
    while ((await app.post('')).status === 404);

    expect(await app.post('slow')).toEqual({ status: 503, body: { title: 'Service Unavailable' } });
    proceed.open();
    await Promise.all([slow, closing]);
  });

  test('a request whose body is still arriving gets its answer', async (stack) => {
    @Controller()
    class Uploads {
      @Post()
      upload(@Body() body: unknown) {
        return body;
      }
    }
    const app = await serve(platform, stack, { imports: [patient()], controllers: [Uploads] });
    const headers = { 'content-type': 'application/json', expect: '100-continue' };
    const upload = request(app.url, { method: 'POST', headers });
    await once(upload, 'continue');
    const closing = app.close();
    while ((await app.post('')).status !== 503);

    const [response] = (await once(upload.end('{"size":1}'), 'response')) as [IncomingMessage];
    expect([response.statusCode, await text(response)]).toEqual([201, '{"size":1}']);
    await closing;
  });

  test('a download that has begun gets all of its bytes, and a stream of events delays nothing', async (stack) => {
    const file = new PassThrough();
    @Controller()
    class Streams {
      @Get('file')
      download() {
        file.write('first, ');
        return new StreamableFile(file);
      }

      @Sse('events')
      events() {
        return new BehaviorSubject({ data: 'hello' });
      }
    }
    const app = await serve(platform, stack, { imports: [patient()], controllers: [Streams] });
    const events = await fetch(`${app.url}/events`, { headers: { accept: 'text/event-stream' } });
    const isCut = events.text().then(
      () => false,
      () => true,
    );
    const download = await fetch(`${app.url}/file`);
    const closing = app.close();
    while ((await app.post('')).status !== 503);
    file.end('last');

    expect(await download.text()).toBe('first, last');
    await closing;
    expect(await isCut).toBe(true);
  });
}

export function lateClosingCases(test: Case) {
  for (const place of ['root', 'deep', 'global']) {
    test(`imported in a ${place} module, it delays no hook, and the pool closes after them and the work`, async (stack) => {
      const { events, pool, proceed, transaction } = database();
      const ours = (here: string) => (here === place ? [patient()] : []);
      const consumer = (name: string) => hooks({ onApplicationShutdown: () => events.push(name) });
      @Global()
      @Module({ imports: ours('global'), providers: [consumer('global')] })
      class GlobalModule {}
      const deep = moduleOf({
        imports: [moduleOf({ imports: ours('deep'), providers: [consumer('deep')] })],
      });
      const storage = hooks({
        onModuleDestroy: () => pool.end().then(() => events.push('rest of the hook')),
      });
      const { close } = await start(
        stack,
        moduleOf({ imports: [GlobalModule, ...ours('root'), deep], providers: [storage] }),
      );

      const all = Promise.all([transaction(), close()]);
      await until(() => events.includes('global'));
      proceed.open();
      await all;
      expect(events).toEqual(['deep', 'global', 'commit', 'pool closed', 'rest of the hook']);
      expect(Object.keys(pool)).toEqual(['end']);
    });
  }

  test("a provider that the pool's own depends on closes after the pool", async (stack) => {
    const { events, pool, proceed, transaction } = database();
    const tunnel = hooks({ onModuleDestroy: () => events.push('tunnel closed') });
    const storage = {
      provide: 'storage',
      inject: [tunnel.provide],
      useFactory: () => ({ onModuleDestroy: () => pool.end() }),
    };
    const last = hooks({ onApplicationShutdown: () => proceed.open() });
    const imports = [patient(), moduleOf({ providers: [tunnel], exports: [tunnel.provide] })];
    const { close } = await start(stack, moduleOf({ imports, providers: [storage, last] }));

    await Promise.all([transaction(), close()]);
    expect(events).toEqual(['commit', 'pool closed', 'tunnel closed']);
  });

  test('two hooks that each close the pool unless it is closed close it once', async (stack) => {
    const { events, pool } = database();
    const closeIfOpen = () => events.includes('pool closed') || pool.end();
    const providers = [
      hooks({ onModuleDestroy: closeIfOpen }),
      hooks({ onApplicationShutdown: closeIfOpen }),
    ];
    const { close, lines } = await start(stack, moduleOf({ imports: [patient()], providers }));
    await close();
    expect([events, lines]).toEqual([['pool closed'], []]);
  });

  test('a hook that throws is reported, and the work still ends before its pool closes', async (stack) => {
    const { events, pool, proceed, transaction } = database();
    const error = new Error('The hook failed.');
    const failing = hooks({ beforeApplicationShutdown: () => (proceed.open(), Promise.reject(error)) });
    const providers = [hooks({ onModuleDestroy: () => pool.end() }), failing];
    const { close, lines } = await start(stack, moduleOf({ imports: [patient()], providers }));

    // Nest 11 throws a hook's error, and Nest 12 logs it.
    const [, thrown] = await Promise.all([transaction(), close().catch(String)]);
    expect([thrown, ...lines].join()).toContain('The hook failed.');
    expect(events).toEqual(['commit', 'pool closed']);
  });

  test('a pool that is closed outside the hooks closes at once', async (stack) => {
    const { events, pool } = database();
    const slow = gate();
    const providers = [hooks({ onModuleDestroy: () => (events.push('hook'), slow) })];
    const { close } = await start(stack, moduleOf({ imports: [patient()], providers }));
    const closing = close();
    await until(() => events.length);
    await pool.end();
    slow.open();
    await closing;
    expect(events).toEqual(['hook', 'pool closed']);
  });

  test('a transaction on a driver that shows no client ends before the first hook', async (stack) => {
    const events: string[] = [];
    const providers = [hooks({ onModuleDestroy: () => events.push('destroy') })];
    const { close } = await start(stack, moduleOf({ imports: [patient()], providers }));
    await Promise.all([within(recordingDb(events).transaction(), () => pause(30)), close()]);
    expect(events).toEqual(['commit', 'destroy']);
  });

  test('no scheduled job starts during a slow hook, or the wait for running work', async (stack) => {
    let runs = 0;
    class Job {
      @Interval(1)
      run() {
        runs++;
      }

      onModuleDestroy() {
        return pause(20);
      }
    }
    const { close } = await start(
      stack,
      moduleOf({ imports: [ScheduleModule.forRoot(), patient()], providers: [Job] }),
    );
    await until(() => runs);

    const before = runs;
    await Promise.all([within(lock('job'), () => pause(50)), close()]);
    expect(runs).toBe(before);
  });

  test('after drainMs no waiter starts during a slow hook, and once the application has closed, calls wait again', async (stack) => {
    const { events, proceed } = database();
    const take = (name: string) => within(lock('key'), async () => (events.push(name), await proceed));
    const calls = [take('holder'), take('waiter')];
    const slow = hooks({
      async onModuleDestroy() {
        await until(() => lines.length);
        proceed.open();
        await Promise.allSettled(calls);
      },
    });
    const refusal = expect(calls[1]).rejects.toThrow('outlasted drainMs');
    const imports = [ContextModule.forRoot({ drainMs: 5 })];
    const { close, lines } = await start(stack, moduleOf({ imports, providers: [slow] }));
    await Promise.all([close(), calls[0], refusal]);

    await Promise.all([take('next'), take('last')]);
    expect(events).toEqual(['holder', 'next', 'last']);
  });

  test('beforeApplicationShutdown gets only drainMs while work hangs, and otherwise a minute more', async (stack) => {
    const skip = clock(stack);
    for (const isHung of [true, false]) {
      const { events, pool, proceed, transaction } = database();
      const closed = gate();
      const providers = [
        hooks({ onModuleDestroy: () => pool.end().then(() => closed.open()) }),
        hooks({ beforeApplicationShutdown: () => (events.push('hook'), closed) }),
      ];
      const { close } = await start(stack, moduleOf({ imports: [ContextModule.forRoot()], providers }));
      const all = isHung ? [transaction(), close()] : [close()];
      await until(() => events.length);

      await skip(10_000);
      expect(events.includes('pool closed')).toBe(isHung);
      await skip(60_000);
      expect(events).toEqual(['hook', 'pool closed']);
      proceed.open();
      await Promise.all(all);
    }
  });

  test("a leader steps down and hands its key on, and another application's goes on", async (stack) => {
    const events: string[] = [];
    const locks = new MemoryLocks();
    class Relay {
      @leader({ key: 'relay', provider: locks })
      async run(name: string) {
        events.push(`${name} leads`);
        await until(() => currentSignal()?.aborted);
        await pause(20);
        events.push(`${name} steps down`);
      }
    }
    const root = moduleOf({ imports: [patient()], providers: [Relay] });
    const [first, second] = [await start(stack, root), await start(stack, root)];
    const calls = [first.app.get(Relay).run('first'), second.app.get(Relay).run('second')];
    await until(() => events.length);

    await first.close();
    expect(events.slice(0, 2)).toEqual(['first leads', 'first steps down']);
    await until(() => events.length === 3);
    await second.close();
    expect(events.slice(2)).toEqual(['second leads', 'second steps down']);
    expect(await Promise.all(calls)).toEqual([undefined, undefined]);
  });
}
