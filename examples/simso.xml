<?xml version="1.0" ?>
<simulation cycles_per_ms="1000000" duration="200000000" etm="wcet">
  <sched class="simso.schedulers.P_EDF" overhead="0" overhead_activate="0" overhead_terminate="0"/>
  <caches memory_access_time="100"/>
  <processors>
    <processor name="CPU 1" id="1" cl_overhead="0" cs_overhead="0" speed="1.0"/>
    <processor name="CPU 2" id="2" cl_overhead="0" cs_overhead="0" speed="1.0"/>
  </processors>
  <tasks>
    <task name="brake" id="1" task_type="Periodic" abort_on_miss="no" WCET="3" period="10" deadline="10" activationDate="0" instructions="0" mix="0.5" base_cpi="1.0"/>
    <task name="engine" id="2" task_type="Periodic" abort_on_miss="no" WCET="12" period="20" deadline="20" activationDate="0" instructions="0" mix="0.5" base_cpi="1.0"/>
    <task name="display" id="3" task_type="Periodic" abort_on_miss="no" WCET="25" period="50" deadline="40" activationDate="5" instructions="0" mix="0.5" base_cpi="1.0"/>
  </tasks>
</simulation>
