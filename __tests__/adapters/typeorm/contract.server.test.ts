import { typeormDriver } from 'context-decorators/typeorm';
import { driverContract, mysql, postgresql } from '../../transactions/contract/index.js';
import { ambient } from './ambient.server.js';
import { dataSourceOn, typeormOn } from './subjects.server.js';
import { subscribers } from './subscribers.server.js';

for (const database of [postgresql, mysql]) {
  driverContract(`TypeORM on ${database.kind}`, typeormOn(database, false), subscribers);
  driverContract(`ambient TypeORM on ${database.kind}`, typeormOn(database, true), (contract) => {
    subscribers(contract);
    ambient(contract);
  });
}

test('it checks its options', () => {
  const source = dataSourceOn('postgres://');
  expect(() => typeormDriver(source, { ambiant: true } as never)).toThrow('there is no option "ambiant"');
  expect(() => typeormDriver(source, { ambient: 'yes' } as never)).toThrow('ambient to be a boolean');
});
