/** One replica of a service. It answers each request of its parent with the receipt, or with the error's code. */
import { randomUUID } from 'node:crypto';
import { idempotent } from 'context-decorators/idempotency';
import { Transactions } from 'context-decorators/transactions';
import { onMongodb, onMysql, onPg } from './clients.server.js';

export interface Request {
  id: number;
  key: string;
  diesInBody: boolean;
}

const url = process.argv[2];
const client = url.startsWith('postgres')
  ? onPg(url)
  : url.startsWith('mysql')
    ? onMysql(url)
    : onMongodb(url);

class Payments {
  readonly db = new Transactions(client.driver, { maxWaitMs: 3000 });

  @idempotent({ name: 'pay', scope: 'global', key: ({ args: [{ key }] }) => key, fingerprint: () => null })
  async pay({ key, diesInBody }: Request) {
    const receipt = `${key}/${randomUUID()}`;
    await client.write(receipt, this.db);
    if (diesInBody) process.kill(process.pid, 'SIGKILL');
    return receipt;
  }
}

const payments = new Payments();
process.on('disconnect', () => process.exit());
process.on('message', (request: Request) => {
  payments.pay(request).then(
    (receipt) => process.send?.({ id: request.id, receipt }),
    (error: unknown) => {
      const { code, name } = error as Error & { code?: unknown };
      process.send?.({ id: request.id, error: typeof code === 'string' ? code : name });
    },
  );
});
