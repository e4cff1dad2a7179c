import { ConflictException, Injectable } from '@nestjs/common';
import { locked, timed } from 'context-decorators';
import type { PgHandle } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';
import { transactional, Transactions } from 'context-decorators/transactions';

@Injectable()
export class Seats {
  constructor(private readonly db: Transactions<PgHandle>) {}

  async isTaken(seat: string): Promise<boolean> {
    return (await this.db.current().query('SELECT FROM seats WHERE seat = $1', [seat])).rows.length > 0;
  }

  async take(seat: string): Promise<void> {
    await this.db.current().query('INSERT INTO seats VALUES ($1)', [seat]);
  }
}

@Injectable()
export class Bookings {
  constructor(
    private readonly db: Transactions,
    private readonly locks: RedisLocks,
    private readonly seats: Seats,
  ) {}

  @timed({ slowerThanMs: 500 })
  @locked({ key: ({ args: [seats] }) => seats, provider: ({ self }) => self.locks })
  @transactional()
  async book(seats: string[]): Promise<void> {
    for (const seat of seats) {
      if (await this.seats.isTaken(seat)) throw new ConflictException(`${seat} is taken`);
      await this.seats.take(seat);
    }
  }
}
