import { Table, type MigrationInterface, type QueryRunner } from 'typeorm';

export class IdempotentCalls1700000000000 implements MigrationInterface {
  up(runner: QueryRunner): Promise<void> {
    const columns = [
      { name: 'id', type: 'varchar', length: '64', isPrimary: true },
      { name: 'fingerprint', type: 'varchar', length: '64' },
      { name: 'result', type: 'text', isNullable: true },
      { name: 'expires_at', type: 'bigint' },
    ];
    const indices = [{ columnNames: ['expires_at'] }];
    return runner.createTable(new Table({ name: 'idempotent_calls', columns, indices }));
  }

  down(runner: QueryRunner): Promise<void> {
    return runner.dropTable('idempotent_calls');
  }
}
