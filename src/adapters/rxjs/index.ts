export { whileSubscribed } from './while-subscribed.js';
