import type { PgHandle } from 'context-decorators/postgres';
import type { Transactions } from 'context-decorators/transactions';
import DataLoader from 'dataloader';

export function orderFinder(db: Transactions<PgHandle>) {
  const findAll = async (ids: readonly string[]) => {
    const { rows } = await db.current().query('SELECT * FROM orders WHERE id = ANY($1)', [ids]);
    return ids.map((id) => rows.find((row) => row.id === id));
  };
  const newLoader = () => new DataLoader(findAll, { cache: false });
  const outside = newLoader();
  const inside = db.local(newLoader);
  return (id: string) => (inside() ?? outside).load(id);
}
