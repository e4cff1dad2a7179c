import { contextManager, withContext } from 'context-decorators';
import type { Database } from 'sql.js';

export const transaction = contextManager(function* (db: Database) {
  db.run('BEGIN');
  try {
    yield db;
    db.run('COMMIT');
  } catch (error) {
    db.run('ROLLBACK');
    throw error;
  }
});

export class Accounts {
  constructor(private readonly db: Database) {}

  @withContext(({ self }) => transaction(self.db))
  transfer(from: string, to: string, cents: number): void {
    this.db.run('UPDATE accounts SET cents = cents + ? WHERE name = ?', [cents, to]);
    this.db.run('UPDATE accounts SET cents = cents - ? WHERE name = ?', [cents, from]);
  }
}
