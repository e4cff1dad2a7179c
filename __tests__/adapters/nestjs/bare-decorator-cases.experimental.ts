/** How `@transactional()` finds the application's database, for whichever version of Nest the imports find. */
import { Inject, Injectable, Scope, type ModuleMetadata, type Provider } from '@nestjs/common';
import { LazyModuleLoader } from '@nestjs/core';
import { Test } from '@nestjs/testing';
import { ContextModule } from 'context-decorators/nestjs';
import { transactional, Transactions } from 'context-decorators/transactions';
import { expect } from 'expect';
import { moduleOf, recordingDb, start, type Case } from './app.experimental.js';

class Orders {
  @transactional()
  async place() {}
}

/** A provider whose transactions write how they end into its `events`. */
function database(provide: string | typeof Transactions = Transactions) {
  const events: string[] = [];
  return { events, provide, useValue: recordingDb(events) };
}

const rootOf = (providers: Provider[], imports: ModuleMetadata['imports'] = []) =>
  moduleOf({ imports: [ContextModule.forRoot(), ...imports], providers });

export function bareDecoratorCases(test: Case) {
  @Injectable()
  class Checkout {
    constructor(@Inject(Orders) readonly orders: Orders) {}
  }

  const ways: Record<string, Provider> = {
    'a singleton': Orders,
    'a request-scoped provider': { provide: Orders, useClass: Orders, scope: Scope.REQUEST },
    'a transient provider': { provide: Orders, useClass: Orders, scope: Scope.TRANSIENT },
    "a factory's result": { provide: Orders, useFactory: () => new Orders() },
    "a request-scoped factory's result": {
      provide: Orders,
      useFactory: () => new Orders(),
      scope: Scope.REQUEST,
    },
  };
  for (const [name, orders] of Object.entries(ways)) {
    test(`a bare decorator on ${name} uses its own application's one Transactions, under any token`, async (stack) => {
      const [first, second] = [database(), database('db')];
      const apps = [];
      for (const db of [first, second]) {
        const storage = moduleOf({ providers: [db, { provide: 'alias', useExisting: db.provide }] });
        apps.push((await start(stack, rootOf([orders, Checkout], [storage]))).app);
      }
      await (await apps[0].resolve(Checkout)).orders.place();
      expect([first.events, second.events]).toEqual([['commit'], []]);
      await (await apps[1].resolve(Orders)).place();
      expect([first.events, second.events]).toEqual([['commit'], ['commit']]);
    });
  }

  test('it works in a testing module that was never started, with an overridden provider', async (stack) => {
    const [real, fake] = [database(), database()];
    const module = await Test.createTestingModule({ imports: [rootOf([real, Orders])] })
      .overrideProvider(Transactions)
      .useValue(fake.useValue)
      .compile();
    stack.callback(() => module.close());
    await module.get(Orders).place();
    expect([real.events, fake.events]).toEqual([[], ['commit']]);
  });

  test('it works in a module that is loaded later', async (stack) => {
    const db = database();
    const { app } = await start(stack, rootOf([db]));
    const lazy = await app.get(LazyModuleLoader).load(() => moduleOf({ providers: [Orders] }));
    await lazy.get(Orders).place();
    expect(db.events).toEqual(['commit']);
  });

  test('with no Transactions or with two, the application fails to start', async (stack) => {
    const problem = (reason: string) =>
      new RegExp(`Orders has no Transactions property, and its application provides ${reason}.*Inject one`);
    await expect(start(stack, rootOf([Orders]))).rejects.toThrow(problem('none'));
    await expect(start(stack, rootOf([Orders, database(), database('other')]))).rejects.toThrow(
      problem('several'),
    );
  });

  test("the instance's property comes first, also one that it sets in onModuleInit", async (stack) => {
    const own = database();
    class Reports extends Orders {
      db?: Transactions;
      onModuleInit() {
        this.db = own.useValue;
      }
    }
    const { app } = await start(stack, rootOf([Reports, database(), database('other')]));
    await app.get(Reports).place();
    expect(own.events).toEqual(['commit']);
  });

  test("a property that is set after the check at start still comes before the application's", async (stack) => {
    const [own, application] = [database(), database()];
    class Reports extends Orders {
      db?: Transactions;
      onApplicationBootstrap() {
        this.db = own.useValue;
      }
    }
    const { app } = await start(stack, rootOf([Reports, application]));
    await app.get(Reports).place();
    expect([own.events, application.events]).toEqual([['commit'], []]);
  });

  test("a Transactions for each request is never taken for the application's", async (stack) => {
    const tenant = { provide: 'tenant', useFactory: () => database().useValue, scope: Scope.REQUEST };
    const orders = { provide: Orders, useFactory: () => new Orders(), inject: ['tenant'] };
    for (const others of [[], [database()]]) {
      const { app } = await start(stack, rootOf([tenant, orders, ...others]));
      await expect((await app.resolve(Orders)).place()).rejects.toThrow(
        'Orders has no Transactions property',
      );
    }
  });

  test('a value that two running applications provide is refused, and one that they provide in turn is not', async (stack) => {
    const orders = { provide: Orders, useValue: new Orders() };
    await (await start(stack, rootOf([orders, database()]))).close();
    const db = database();
    await start(stack, rootOf([orders, db]));
    await orders.useValue.place();
    expect(db.events).toEqual(['commit']);
    await expect(start(stack, rootOf([orders, database()]))).rejects.toThrow('several applications share it');
  });
}
