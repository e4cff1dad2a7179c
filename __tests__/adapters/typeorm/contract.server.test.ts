import { typeormDriver } from 'context-decorators/typeorm';
import { mysql, postgresql } from '../../transactions/contract/index.js';
import { typeormContract } from './contract.server.js';
import { dataSourceOn } from './subjects.server.js';

for (const database of [postgresql, mysql]) typeormContract('TypeORM', database);

test('it checks its options', () => {
  const source = dataSourceOn('postgres://');
  expect(() => typeormDriver(source, { ambiant: true } as never)).toThrow('there is no option "ambiant"');
  expect(() => typeormDriver(source, { ambient: 'yes' } as never)).toThrow('ambient to be a boolean');
});
