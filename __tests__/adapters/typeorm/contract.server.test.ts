import { typeormDriver } from 'context-decorators/typeorm';
import { isFullRun } from '../../support/size.js';
import { mariadb, mysql, postgresql } from '../../transactions/support/databases.js';
import { typeormContract } from './contract.server.js';
import { dataSourceOn } from './subjects.server.js';

for (const database of [postgresql, mysql]) typeormContract('TypeORM', database);
if (isFullRun) typeormContract('TypeORM', mariadb, 'mariadb');

test('it checks its options', () => {
  const source = dataSourceOn('postgres://');
  expect(() => typeormDriver(source, { ambiant: true } as never)).toThrow('there is no option "ambiant"');
  expect(() => typeormDriver(source, { ambient: 'yes' } as never)).toThrow('remove the option ambient');
  expect(() => typeormDriver(source, { ambient: false } as never)).toThrow('remove the option ambient');
  expect(typeormDriver(source, { ambient: true })).toBe(typeormDriver(source));
});
