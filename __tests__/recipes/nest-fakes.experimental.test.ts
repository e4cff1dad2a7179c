import 'reflect-metadata';
import { Test } from '@nestjs/testing';
import type { LockProvider } from 'context-decorators';
import { RedisLocks } from 'context-decorators/redis';
import { Transactions } from 'context-decorators/transactions';
import { Bookings, Seats } from '../../examples/recipes/nest-service.experimental.js';

function fakes() {
  const log: string[] = [];
  const db = new Transactions({
    handle: undefined,
    async begin(run) {
      log.push('begin');
      try {
        await run(undefined);
        log.push('commit');
      } catch (error) {
        log.push('rollback');
        throw error;
      }
    },
  });
  const locks: LockProvider = {
    async tryAcquire(key) {
      log.push(`lock ${key}`);
      return { release: () => log.push(`unlock ${key}`) };
    },
  };
  const seats = {
    isTaken: async (seat: string) => seat === 'A2',
    take: async (seat: string) => void log.push(`take ${seat}`),
  } as Seats;
  return { log, db, locks, seats };
}

test('a booking commits before it gives up its lock', async () => {
  const { log, db, locks, seats } = fakes();
  await new Bookings(db, locks as RedisLocks, seats).book(['A1']);
  expect(log).toEqual(['lock A1', 'begin', 'take A1', 'commit', 'unlock A1']);
});

test('the same fakes serve in a testing module, where a taken seat rolls the booking back', async () => {
  const { log, db, locks, seats } = fakes();
  const module = await Test.createTestingModule({
    providers: [
      Bookings,
      { provide: Transactions, useValue: db },
      { provide: RedisLocks, useValue: locks },
      { provide: Seats, useValue: seats },
    ],
  }).compile();

  await expect(module.get(Bookings).book(['A1', 'A2'])).rejects.toThrow('A2 is taken');
  expect(log).toEqual(['lock A1', 'lock A2', 'begin', 'take A1', 'rollback', 'unlock A1', 'unlock A2']);
});
