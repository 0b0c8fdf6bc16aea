<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model name="SIR" timeUnits="time_unit">
    <notes>
      <body xmlns="http://www.w3.org/1999/xhtml">
        <p>Line 10 of the .epi model: 'cases' is left out, as incidence depends on the output times.</p>
      </body>
    </notes>
    <annotation>
      <time xmlns="urn:epidsl:sbml:1" end="160" unit="day" />
    </annotation>
    <listOfUnitDefinitions>
      <unitDefinition id="time_unit" name="day">
        <listOfUnits>
          <unit kind="second" exponent="1" scale="0" multiplier="86400" />
        </listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments>
      <compartment id="population" spatialDimensions="3" size="1" constant="true" />
    </listOfCompartments>
    <listOfSpecies>
      <species id="S" name="S" compartment="population" initialAmount="9990" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
      <species id="I" name="I" compartment="population" initialAmount="10" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
      <species id="R" name="R" compartment="population" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
      <species id="count_infection" name="count(infection)" compartment="population" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
    </listOfSpecies>
    <listOfParameters>
      <parameter id="beta" name="beta" value="0.3" constant="true" />
      <parameter id="gamma" name="gamma" value="0.1" constant="true" />
      <parameter id="N" name="N" value="10000" constant="true" />
    </listOfParameters>
    <listOfInitialAssignments>
      <initialAssignment symbol="S">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply>
            <minus />
            <ci>N</ci>
            <cn>10</cn>
          </apply>
        </math>
      </initialAssignment>
    </listOfInitialAssignments>
    <listOfReactions>
      <reaction id="infection" reversible="false">
        <listOfReactants>
          <speciesReference species="S" stoichiometry="1" constant="true" />
          <speciesReference species="I" stoichiometry="1" constant="true" />
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="I" stoichiometry="2" constant="true" />
          <speciesReference species="count_infection" stoichiometry="1" constant="true" />
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times />
              <apply>
                <divide />
                <ci>beta</ci>
                <ci>N</ci>
              </apply>
              <ci>S</ci>
              <ci>I</ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="recovery" reversible="false">
        <listOfReactants>
          <speciesReference species="I" stoichiometry="1" constant="true" />
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="R" stoichiometry="1" constant="true" />
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times />
              <ci>gamma</ci>
              <ci>I</ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
