import { contextManager, ContextVar, withContext } from 'context-decorators';
import type { Pool } from 'generic-pool';

export interface Connection {
  query(sql: string, values: unknown[]): Promise<unknown>;
}

export const connection = new ContextVar<Connection>('connection');

const borrow = contextManager(async function* (pool: Pool<Connection>) {
  const borrowed = await pool.acquire();
  try {
    yield borrowed;
  } finally {
    await pool.release(borrowed);
  }
});

export class Users {
  constructor(private readonly pool: Pool<Connection>) {}

  @withContext(({ self }) => connection.bind(borrow(self.pool)))
  async rename(id: number, name: string): Promise<void> {
    await connection.get().query('UPDATE users SET name = ? WHERE id = ?', [name, id]);
    await audit(id);
  }
}

function audit(id: number): Promise<unknown> {
  return connection.get().query('INSERT INTO audit VALUES (?)', [id]);
}
