export { mysqlDriver, type MysqlHandle } from './mysql-driver.js';
